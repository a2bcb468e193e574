"""The Files and Batch routes of the test server."""

import asyncio
import json

from aiohttp import web

_WRITTEN_OFF = {"code": "batch_expired", "message": "The completion window expired."}


class Batches:
    def __init__(self, reply_to):
        self._reply_to = reply_to
        self.files, self.jobs = {}, {}
        # Every line of every batch that was created.
        self.submitted = []
        # While true, batches stay in progress.
        self.held = False
        # How the next batches end: a status, and the share of their lines that get an answer.
        self.endings = []
        # `line_fault(body)` may return the status and body with which one line fails.
        self.line_fault = lambda body: None
        # How many more times a batch is created while its reply is lost.
        self.lost_confirmations = 0
        # While true, a batch is created and its confirmation does not come.
        self.withhold_confirmations = False
        # A larger batch fails for the account's limit on enqueued tokens.
        self.most_lines = 50_000
        self.withholds_files = False
        self.polls = 0

    def add_routes(self, router):
        router.add_post("/v1/files", self._upload)
        router.add_get("/v1/files/{id}/content", self._download)
        router.add_post("/v1/batches", self._create)
        router.add_get("/v1/batches", self._list)
        router.add_get("/v1/batches/{id}", self._retrieve)

    def _new_file(self, content):
        file_id = f"file-{len(self.files)}"
        self.files[file_id] = content
        return file_id

    async def _upload(self, request):
        form = await request.post()
        assert form["purpose"] == "batch"
        with form["file"].file as file:
            return web.json_response({"id": self._new_file(file.read()), "status": "processed"})

    async def _download(self, request):
        if self.withholds_files:
            return web.json_response({"error": {"message": "No such file"}}, status=404)
        return web.Response(body=self.files[request.match_info["id"]])

    async def _create(self, request):
        job = await request.json()
        content = self.files[job["input_file_id"]]
        lines = [json.loads(line) for line in content.splitlines()]
        assert len({line["custom_id"] for line in lines}) == len(lines) <= 50_000
        assert len(content) <= 200_000_000
        assert all(line["url"] == job["endpoint"] == "/v1/chat/completions" for line in lines)
        self.submitted += lines
        job |= {"id": f"batch-{len(self.jobs)}", "status": "in_progress", "size": len(lines)}
        self.jobs[job["id"]] = job
        while self.withhold_confirmations:
            await asyncio.sleep(0.01)
        if self.lost_confirmations:
            self.lost_confirmations -= 1
            return web.Response(status=502, headers={"retry-after-ms": "1"})
        return web.json_response(job)

    async def _list(self, request):
        """Newest first, in short pages."""
        ids = list(reversed(self.jobs))
        start = ids.index(request.query["after"]) + 1 if "after" in request.query else 0
        page = [self.jobs[job_id] for job_id in ids[start : start + 2]]
        return web.json_response({"data": page, "has_more": start + 2 < len(ids)})

    async def _retrieve(self, request):
        self.polls += 1
        job = self.jobs.get(request.match_info["id"])
        if job is None:
            return web.json_response({"error": {"message": "No batch found"}}, status=404)
        if job["status"] == "in_progress" and not self.held:
            self._finish(job, *(self.endings.pop(0) if self.endings else ("completed", 1)))
        return web.json_response(job)

    def _finish(self, job, status, answered_share):
        job["status"] = status
        if job["size"] > self.most_lines:
            limit = {"code": "token_limit_exceeded", "message": "Enqueued token limit reached"}
            job |= {"status": "failed", "errors": {"data": [limit]}}
            job["request_counts"] = {"total": job["size"], "completed": None, "failed": None}
            return
        if status == "failed":
            job["errors"] = {"data": [{"code": "internal", "message": "Something broke"}]}
            return
        lines = [json.loads(line) for line in self.files[job["input_file_id"]].splitlines()]
        results = {"output_file_id": [], "error_file_id": []}
        for number, line in enumerate(reversed(lines)):
            result = {"custom_id": line["custom_id"], "response": None, "error": _WRITTEN_OFF}
            code = None
            if number < answered_share * len(lines):
                code, body = self.line_fault(line["body"]) or (200, self._reply_to(line["body"]))
                result |= {"response": {"status_code": code, "body": body}, "error": None}
            results["output_file_id" if code == 200 else "error_file_id"].append(json.dumps(result))
        for name, written in results.items():
            job[name] = self._new_file("\n".join(written).encode()) if written else None
