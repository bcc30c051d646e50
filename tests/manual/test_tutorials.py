"""The tutorials' commands print what their pages show, and the notebook gives what its text says."""

import nbformat
import pytest
from pictures import NOTEBOOK, executed_notebook
from tutorials import DEMO, TUTORIALS, Command, follow, run


@pytest.mark.slow
def test_a_reader_can_follow_the_tutorials_and_the_notebook(tmp_path):
    """One test, since they share a run of the demo."""
    printed = run(DEMO, tmp_path)
    for page in TUTORIALS:
        commands = list(follow(page, tmp_path, printed))
        assert len(commands) == page.read_text(encoding="utf-8").count("\n$ ") > 3
        for command in commands:
            assert command.prints_what_is_shown, f"{page.name}: {command.text}\n{command.printed}"
    assert tables_in(executed_notebook(tmp_path)) == tables_in(nbformat.read(NOTEBOOK, as_version=4)) != []


def tables_in(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return [output.data["text/plain"] for output in outputs if output.output_type == "execute_result"]


@pytest.mark.parametrize(
    ("shown", "matches"),
    [("a\nb\nc\n", True), ("a\n…\nc\n", True), ("…\n", True), ("a\nc\n", False), ("a\nb\n", False), ("…\nd\n", False)],
)
def test_only_lines_marked_as_left_out_may_differ(shown, matches):
    assert Command("any", shown, "a\nb\nc\n").prints_what_is_shown == matches
