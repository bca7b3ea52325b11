import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_output

from notebooks.run import FOLDER, _tidy


def cell_with(text, tags=(), stream="stderr"):
    output = new_output("stream", name=stream, text=text)
    return new_code_cell("fit()", outputs=[output], metadata={"tags": list(tags), "scrolled": True})


def test_a_warning_needs_its_tag_and_loses_its_path():
    text = "/some/where/123.py:1: FitWarning: 3 probands are left out.\n  fit()\n"
    assert "3 probands" in _tidy(cell_with(text))[0]
    cell = cell_with(text, ["warns"])
    assert _tidy(cell) == []
    assert cell.outputs[0].text == "FitWarning: 3 probands are left out.\n"
    assert cell.metadata == {"tags": ["warns"]}


def test_a_path_of_this_machine_is_a_fault():
    assert "shows the path" in _tidy(cell_with(f"saved {FOLDER}/fit.nc", stream="stdout"))[0]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_each_notebook_is_saved_executed_and_with_a_figure(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    assert [fault for cell in cells for fault in _tidy(cell)] == []
