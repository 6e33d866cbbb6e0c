"""Labels in any script are set, or a warning names what is not."""

import re
import warnings
from unittest import mock

import pandas as pd
import pytest

from tune_plasticity import analysis
from tune_plasticity.analysis.characters import MissingCharacters, told_once
from tune_plasticity.analysis.report.folder import Folder
from tune_plasticity.analysis.report.tables import Table
from tune_plasticity.store.files import Files

NO_FONT_HAS = "\U00017000"  # Tangut, but for a font of its own
STUDY = (
    "setting: mnist-small\nset: {{tasks: 2}}\nseeds: {{final: 2}}\nstages:\n  s: {{method: base, label: {}}}"
)


@pytest.mark.parametrize(("label", "named"), [("Dąb", "ą"), ("Nguyễn", "ễ"), ("ℓ₂ да", "а д"), ("基", "基")])
def test_latex_warns_of_what_pdflatex_stops_at_and_keeps_it(label, named):
    for table, caption in (({"a": [label]}, ""), ({label: [1]}, ""), ({"a": [1]}, label)):
        with pytest.warns(MissingCharacters, match=f"has {named}, at which pdflatex stops"):
            assert named[0] in analysis.to_latex(pd.DataFrame(table), caption)


def test_a_plot_takes_what_its_font_lacks_from_another(build):
    results = build(STUDY.format("ℓ₂ Наш 𝒜"), lambda run: 0.5)  # Matplotlib's STIX has the last
    with warnings.catch_warnings(action="error", category=UserWarning):
        figure = analysis.plot_curves(results, "mine")
        assert b"LastResort" not in figure.render("svg") + figure.render("pdf")


def test_a_plot_warns_once_of_what_no_font_has_and_hides_no_later_warning(build):
    results = build(STUDY.format(NO_FONT_HAS), lambda run: 0.5)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
        (figure := analysis.plot_curves(results, "mine")).render("png")
    if not said and figure.added_settings.get("font.family"):
        pytest.skip("a font has even Tangut")
    assert [str(one.message).split(",")[0] for one in said] == [f"No installed font has {NO_FONT_HAS}"]
    figure.suptitle("\U00017001")
    with pytest.warns(UserWarning, match="Glyph 94209"):
        figure.render("png")


def test_a_reports_tables_get_one_warning_and_labels_of_their_own(tmp_path, caplog):
    folder = Folder(Files(tmp_path), mock.Mock(finish=dict))
    with pytest.warns(UserWarning, match="another") as said, told_once():
        for name in ("да", "не", "a b", "a-b"):
            folder.table(name, Table("ranking", "Ranking", name, pd.DataFrame({"a": ["x"]})))
        warnings.warn("another", stacklevel=1)
    assert len(said) == len(caplog.records) == 1 and "has а д е н, at" in caplog.text
    folder.write("")
    labels = {re.findall(r"label\{(.*?)\}", path.read_text("utf-8"))[0] for path in tmp_path.glob("*.tex")}
    assert labels == {"tab:да-ranking", "tab:не-ranking", "tab:a-b-ranking", "tab:a-b-ranking+"}
