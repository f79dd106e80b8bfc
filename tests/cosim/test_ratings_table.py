"""A table of ratings is read in the units that it states."""

from math import sqrt

import pytest

import cosim
from tests.files import write

LINE, BANK = "line.head_middle", "transformer.supply"  # at 480 V, and from 12.47 kV to 480 V


def ratings_a(lines, **feeder):
    settings = {"feeder": {"ratings": str(write(*lines)), **feeder}, "time.hours": 1}
    return (
        cosim.check("tiny", settings=settings).tables["branches"].set_index("element")["rating_a"]
    )


@pytest.mark.parametrize(
    "lines",
    [
        ["element,amps,kva", f"{LINE},250,166", f"{BANK},180,300"],
        ["element,amps,kva", f"{LINE},250,", f"{BANK},,300"],
        ["element,line,kV,rating", f"{LINE},main,0.48,250", f"{BANK},,12.47,300"],
        ["element,rating,units", f"{LINE},0.25,kA", f"{BANK},0.3,MVA"],
        ["element,rating", f"{LINE},0.25 kA", f"{BANK},300"],
        ["element,Rating (A or kVA)", f"{LINE},250", f"{BANK},300"],
        [
            "Name;Normal rating (kA);Rating [MVA];Emergency amps",
            f"{LINE};0,25;;9",
            f"{BANK};;0,3;9",
        ],
        ["element,normamps,kva,normhkva", f"{LINE},250,,", f"{BANK},,150,300"],
        ["Lines in A and transformers in MVA", "element,rating", f"{LINE},250", f"{BANK},0.3"],
        ["Feeder A of the 5 MVA substation", "element,rating", f"{LINE},250", f"{BANK},300"],
        ["element,kVA", f"{LINE},{sqrt(3) * 0.48 * 250}", f"{BANK},300"],
    ],
)
def test_every_way_of_stating_250_amperes_and_300_kva(lines):
    assert list(ratings_a(lines)[[LINE, BANK]]) == pytest.approx([250, 300 / sqrt(3) / 12.47])


def test_amperes_rate_a_transformer_whose_windings_have_one_voltage():
    edits = ["New Transformer.booster buses=[end far] kvs=[0.48 0.48] kvas=[100 100]"]
    rated = ratings_a(["element,amps", "booster,90"], edits=edits)
    assert rated["transformer.booster"] == pytest.approx(90)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["element,amps", f"{BANK},180"], "line 2 rates .* amperes.* 12.47 kV or at 0.48 kV"),
        (["element,kva", "line.middle_spur,40"], "line 2 rates .* not a three-phase line"),
        (["element,Rating (MW)", f"{LINE},2"], "line 2: .* is in MW"),
        (["element,rating,unit", f"{LINE},2,kcmil"], "line 2: .* is in kcmil"),
        (["Ratings in MW", "element,rating", f"{LINE},2"], "line 3: .* is in MW"),
        (["element,amps,units", f"{LINE},2,kA"], "in A and, by units, in kA"),
        (["element,summer amps,winter amps", f"{LINE},200,260"], "differs from summer amps"),
        (["element,rating,amps", f"{LINE},200,260"], "both 260 and 200 A"),
        (["element,amps,kva", f"{LINE},,"], "line 2: .* holds no number"),
    ],
)
def test_a_rating_that_is_not_certain_is_refused(lines, message):
    with pytest.raises(cosim.InputError, match=message):
        ratings_a(lines)
