"""What unpacks past the limits is refused before it is kept. The limits are small here."""

import bz2
import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.distributions import saving
from dippi_llm.elicit import cache
from dippi_llm.tables import archives, limits, read_table, read_zip

LIMIT = 200_000
REPEATED = b"a,b\n" + b"1,2\n" * 2_000_000


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setitem(limits._LIMITS, "bytes", LIMIT)
    monkeypatch.setitem(limits._LIMITS, "bytes when unpacked", 4 * LIMIT)
    monkeypatch.setattr(archives, "_KEPT_WHILE_MEASURING", 1000)
    monkeypatch.setattr(cache, "MOST_BYTES", LIMIT)
    monkeypatch.setattr(saving, "_ALWAYS_ALLOWED", LIMIT)


def zipped(content, name="t.csv", method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr(name, content)
    return file.getvalue()


def understated(data):
    place = data.rindex(b"PK\x01\x02") + 24
    return data[:place] + struct.pack("<I", 100) + data[place + 4 :]


PACKINGS = {
    "gz": gzip.compress,
    "bz2": lambda content: bz2.compress(content[:400_004]) + bz2.compress(content[400_004:900_000]),
    "xz": lambda content: lzma.compress(content, preset=0),
    "zip": zipped,
    "lzma in zip": lambda content: zipped(content[:900_000], method=zipfile.ZIP_LZMA),
    "gz in zip": lambda content: zipped(gzip.compress(content), "t.csv.gz"),
    "zip in gz": lambda content: gzip.compress(zipped(content)),
}
OTHERS = {
    "xlsx": lambda content: zipped(content, "xl/workbook.xml"),
    "ods": lambda content: zipped(content, "content.xml"),
    "understated zip": lambda content: understated(zipped(content)),
    "understated ods": lambda content: understated(zipped(content, "content.xml")),
}


@pytest.mark.parametrize("kind", PACKINGS | OTHERS)
def test_too_much_is_refused_in_little_memory(kind, tmp_path):
    (path := tmp_path / "table").write_bytes((PACKINGS | OTHERS)[kind](REPEATED))
    tracemalloc.start()
    try:
        with pytest.raises(dl.InputError, match="damaged" if "under" in kind else "the limit"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < len(REPEATED) / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", PACKINGS)
def test_an_ordinary_table_may_unpack_past_the_limit_of_a_plain_file(kind, tmp_path):
    table = pd.DataFrame(
        {"a": np.random.default_rng(0).integers(1000, size=20_000), "b": "some text"}
    )
    content = table.to_csv(index=False).encode()
    assert len(content) > LIMIT
    (path := tmp_path / "table").write_bytes(PACKINGS[kind](content))
    assert read_table(path)["a"].tolist() == table["a"].tolist()


def test_parquet_and_zsav_are_refused_by_their_headers(tmp_path):
    import pyreadstat

    table = pd.DataFrame({"a": np.full(120_000, 0.5)})
    table.to_parquet(tmp_path / "t.parquet")
    pyreadstat.write_sav(table, str(tmp_path / "t.zsav"), compress=True)
    for name in ("t.parquet", "t.zsav"):
        with pytest.raises(dl.InputError, match="100 times its size"):
            read_table(tmp_path / name)
    with pytest.raises(dl.InputError, match="100 times its size"):
        saving.load(tmp_path / "t.parquet")


def test_a_saved_q_and_a_caches_export(tmp_path):
    np.savez_compressed(tmp_path / "q.npz", values=np.zeros(200_000))
    with pytest.raises(dl.InputError, match="100 times its size"):
        saving.load(tmp_path / "q.npz")
    entry = "source:0123456789ab", {"server": "s", "model": "m"}
    cache.write_export(tmp_path / "export", [entry] * 20_000)
    with pytest.raises(dl.InputError, match="100 times its size"):
        cache.Cache(tmp_path / "cache").import_from(tmp_path / "export")
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("method", [0, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_read_zip(method):
    content = np.random.default_rng(0).bytes(5000)
    assert read_zip(zipped(content, "data/a.csv", method)) == {"data/a.csv": content}
    for damaged in (understated(zipped(content, method=method)), b"no zip"):
        with pytest.raises(dl.InputError, match="damaged"):
            read_zip(damaged)


@pytest.mark.parametrize("name", ["/a", "C:/a", "a\\..\\..\\b", "../a", "a/../../b"])
def test_read_zip_refuses_a_path_that_leaves_its_folder(name):
    with pytest.raises(dl.InputError, match="outside"):
        read_zip(zipped(b"1", name))


def test_an_ordinary_zsav_is_read(tmp_path):
    import pyreadstat

    table = pd.DataFrame({"a": np.random.default_rng(0).integers(9, size=30_000) + 0.5})
    pyreadstat.write_sav(table, str(tmp_path / "t.zsav"), compress=True)
    assert read_table(tmp_path / "t.zsav")["a"].tolist() == table["a"].tolist()
