// Requests to dippi label.

const NO_SERVER =
  "dippi label is not answering. Every label counted here is saved. This page goes on once " +
  "the same command runs again.";

// The server refuses an answer to a task that is no longer open.
export class Stale extends Error {}
export class CutOff extends Error {}

export async function ask(name, body) {
  const posting = { method: "POST", headers: { "Content-Type": "application/json" } };
  let response;
  try {
    response = await fetch(name, body && { ...posting, body: JSON.stringify(body) });
  } catch {
    throw new CutOff(NO_SERVER);
  }
  if (response.ok) return response.json();
  throw new (response.status === 409 ? Stale : Error)(await response.text());
}
