"""Notes that are added to a run."""

import codecs
import json
import shutil
from datetime import datetime
from pathlib import Path

import pytest
from helpers import SAMPLES, posix_only, tweezer

import tweezer_hil as th

AWKWARD = '=1+1, µ 日本 🙂 <b>[red]$x$\n\n  indented;@A1\n2026-01-01 10:00  no new note\u2028"end"'


@pytest.fixture
def run():
    return th.Run(shutil.copytree(SAMPLES / "run-1", "run"))


def texts(run):
    return [note["text"] for note in run.notes]


@pytest.mark.fast
def test_a_note_comes_back_whole_and_dated_and_changes_no_other_file(run):
    before, began = {file: file.read_bytes() for file in run.folder.iterdir()}, datetime.now().astimezone()
    run.add_note("a\0b")
    run.add_note(AWKWARD)
    assert texts(th.Run("run")) == ["a\ufffdb", AWKWARD]
    assert began.replace(microsecond=0) <= datetime.fromisoformat(run.notes[1]["time"]) <= datetime.now().astimezone()
    assert {file: file.read_bytes() for file in run.folder.iterdir() if file.name != "notes.txt"} == before


@pytest.mark.fast
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_file_from_notepad_reads_and_takes_more(run, encoding):
    edited = (
        (SAMPLES / "notes-1.txt").read_bytes().decode().replace("\t", "    ").rstrip().encode(encoding)
    )  # with a BOM
    Path("run/notes.txt").write_bytes(edited)
    run.add_note("日本")
    assert run.notes[:2] == [
        {"time": None, "text": "typed by hand"},
        {"time": "2026-12-22T14:05:31+01:00", "text": "5 µF\nnot 4"},
    ]
    assert texts(run)[2:] == ["日本"]
    assert Path("run/notes.txt").read_bytes().startswith(edited)


@pytest.mark.fast
def test_a_file_in_a_code_page_loses_only_its_odd_letters(run):
    Path("run/notes.txt").write_bytes(codecs.encode("5 µF", "cp1252"))
    run.add_note("6 µF")
    assert texts(run) == ["5 \ufffdF", "6 µF"]


@pytest.mark.fast
def test_notes_that_were_sent_as_commands_are_among_them(run):
    run.add_note("later")
    Path("run/events.jsonl").write_text(json.dumps({"unix_s": 1.8e9, "tick": 7, "note": "sent"}))
    assert (texts(run), run.notes[0]["tick"]) == (["sent", "later"], 7)
    assert datetime.fromisoformat(run.notes[0]["time"]).timestamp() == 1.8e9
    assert th.runs(run)[0]["notes"] == ["sent", "later"]


def test_two_processes_lose_no_note(run, spawn):
    job = (
        "import sys, pathlib; from tweezer_hil.recording.notes import add_note; print(flush=True); input()\n"
        "for k in range(40): add_note(pathlib.Path('run'), f'{sys.argv[1]}\\n{k}')"
    )
    writers = [spawn("-c", job, name, stdin=-1) for name in "ab"]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.write("\n")
        writer.stdin.flush()
    assert [writer.wait() for writer in writers] == [0, 0]
    assert sorted(texts(run)) == sorted(f"{name}\n{k}" for name in "ab" for k in range(40))


def test_the_command_takes_a_dash_and_refuses_what_is_no_run_or_no_note(run):
    tweezer("note", "run", "-5 V rail")
    assert "is not a run folder" in tweezer("note", ".", "text", status=2).stderr
    with pytest.raises(th.TweezerError, match="should be some text"):
        run.add_note(" \n")
    assert (texts(run), Path("notes.txt").exists()) == (["-5 V rail"], False)


@posix_only
def test_a_link_does_not_lead_a_note_into_the_rows(run):
    Path("run/notes.txt").symlink_to("rows.bin")
    with pytest.raises(th.TweezerError, match="is a link"):
        run.add_note("text")
    assert Path("run/rows.bin").read_bytes() == (SAMPLES / "run-1/rows.bin").read_bytes()


def test_a_note_stays_text_in_the_export_and_the_report(run):
    run.add_note(AWKWARD)
    metadata = th.export(run, "run.csv").read_text(encoding="utf-8").splitlines()[2]
    assert json.loads(metadata.removeprefix("# metadata: "))["notes"] == run.notes
    assert ";" not in metadata
    assert not any(cell.strip(' "').startswith(("=", "@")) for cell in metadata.split(","))
    page = th.analyze(run).save_report().read_text(encoding="utf-8")
    assert "=1+1, µ 日本 🙂 &lt;b&gt;[red]$x$" in page
