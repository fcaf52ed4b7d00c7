"""Folders, pipes, compression and encodings."""

import bz2
import gzip
import io
import lzma
import os
import threading
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from skpointproc import read_events
from skpointproc.io import _sources


def test_windows_1252_is_found_late_in_a_file(write, monkeypatch):
    monkeypatch.setattr(_sources, "BLOCK_SIZE", 64)
    text = "time,stream\n" + "".join(f"{k},a\n" for k in range(300)) + "300,é\n"
    assert read_events(write(text.encode("cp1252"))).stream_names == ("a", "é")


TEXT = "time,stream\n" + "".join(f"{k},a\n" for k in range(300))


def zipped(data, names=("events.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstandard": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}


@pytest.mark.parametrize("name", ["events.csv.gz", "events.xz", "events.zip", "events.parquet"])
@pytest.mark.parametrize("packer", ["none", *PACKERS])
def test_the_content_decides_and_not_the_name(write, packer, name):
    content = PACKERS.get(packer, bytes)(TEXT.encode())
    assert read_events(write(content, name)).times.tolist() == [*range(300)]


@pytest.mark.parametrize("packer", PACKERS)
def test_an_archive_that_was_cut_is_refused(write, packer):
    with pytest.raises(ValueError, match="damaged"):
        read_events(write(PACKERS[packer](TEXT.encode())[:-30]))


def test_an_archive_holds_one_file(write):
    assert len(read_events(write(zipped(TEXT, ["a/", "a/b.csv", "__MACOSX/a/._b.csv"])))) == 300
    with pytest.raises(ValueError, match=r"holds 'a\.csv', 'b\.csv'"):
        read_events(write(zipped(TEXT, ["a.csv", "b.csv"])))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("packer", ["none", "gzip", "zip"])
def test_a_pipe(tmp_path, packer):
    os.mkfifo(pipe := tmp_path / "pipe")
    content = PACKERS.get(packer, bytes)(TEXT.encode())
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert read_events(pipe).times.tolist() == [*range(300)]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", [TEXT, "".join(f"{k}.000\n" for k in range(300))], ids=len)
def test_utf_16_of_digits_without_a_byte_order_mark(write, text, encoding):
    assert read_events(write(text.encode(encoding))).times.tolist() == [*range(300)]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("label", ["é", "x€é#|;", "Ã", "µs"])
def test_the_only_other_character_may_lie_anywhere_in_a_block(write, monkeypatch, encoding, label):
    path = write(f"{TEXT}300,{label}\n".encode(encoding))
    for size in range(len(TEXT), len(TEXT) + 14):
        monkeypatch.setattr(_sources, "BLOCK_SIZE", size)
        assert read_events(path).stream_names == ("a", label)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_only_other_character_may_follow_megabytes_of_ascii(write, encoding):
    text = "time,stream,note\n" + "".join(f"{k},a,{'x' * 999}\n" for k in range(3900))
    assert read_events(write(f"{text}3900,é,\n".encode(encoding))).stream_names == ("a", "é")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_beyond_the_sample_of_its_encoding(write, monkeypatch, encoding):
    path = write(TEXT.replace(",a", ",é").encode(encoding))
    for size in range(200, 208):
        monkeypatch.setattr(_sources, "_ENCODING_SAMPLE", size)
        assert read_events(path).streams.tolist() == ["é"] * 300


def test_bytes_that_contradict_the_encoding_are_refused(write, monkeypatch):
    monkeypatch.setattr(_sources, "BLOCK_SIZE", 64)
    path = write(TEXT.replace("0,a", "0,é", 1).encode() + "300,é\n".encode("cp1252"))
    with pytest.raises(ValueError, match="not text in utf-8"):
        read_events(path, encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "encoding"), [("1\n2", "utf-16-le"), ("BMI,time\né,1\né,2\n", "utf-8")]
)
def test_the_shortest_files_show_their_encoding(write, text, encoding):
    path = write(text.encode(encoding))
    assert read_events(path).times.tolist() == [1, 2]
    assert read_events(path, encoding=encoding).times.tolist() == [1, 2]


@pytest.mark.parametrize("size", range(1, 8))
def test_a_line_ending_may_be_cut_between_blocks(write, monkeypatch, size):
    monkeypatch.setattr(_sources, "BLOCK_SIZE", size)
    with pytest.raises(ValueError, match="'x' in line 6"):
        read_events(write("time\r\n1\r\r\n2\n\rx\r\n"))


def test_a_folder_or_a_pattern_is_one_table(tmp_path):
    frame = pd.DataFrame({"time": [1, 2, 3, 4], "venue": [*"QKQK"]})
    frame.to_parquet(tmp_path / "trades", partition_cols=["venue"])
    for source in (tmp_path / "trades", str(tmp_path / "trades/*/*.parquet")):
        events = read_events(source, stream="venue")
        assert (events.times.tolist(), events.streams.tolist()) == ([1, 2, 3, 4], [*"QKQK"])
        assert len(events.windows) == 1
    with pytest.raises(ValueError, match=r"overlap.*stream="):
        read_events(tmp_path / "trades")


@pytest.mark.slow
def test_an_endless_line_in_a_small_archive(write):
    with pytest.raises(ValueError, match="line"):
        read_events(write(gzip.compress(b"1" * 2**24) * 128, "bomb.gz"))


@pytest.mark.parametrize("text", ["time\n09:30:0{}\n", "09:30:0{}\n", '{{"time": "09:30:0{}"}}\n'])
def test_folders_are_columns_of_text_files_too(text, tmp_path):
    paths = [tmp_path / f"date=2024-01-0{k}/stream={name}/x" for k, name in ((2, "Q"), (3, "K"))]
    for k, path in enumerate(paths):
        path.parent.mkdir(parents=True)
        path.write_text(text.format(k))
    for events in (
        read_events(tmp_path),
        read_events(paths, date="date", stream="stream", window=("2024-01-02", "2024-01-04")),
    ):
        assert (np.diff(events.times).item(), events.streams.tolist()) == (86_401, ["Q", "K"])
    assert read_events(tmp_path, where={"stream": "K"}).stream_names == ("K",)
    assert read_events(paths[0]).stream_names == (0,)
