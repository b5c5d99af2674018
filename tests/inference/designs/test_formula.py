import pytest

from fconn import InputError
from fconn.inference.designs.formula import check_columns, parse_formula


def model_columns(model, available):
    check_columns(names := parse_formula(model).variables, available)
    return names


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("a * b + c", "a, b, c, a:b"),
        ("a:b", "a, b, a:b"),
        ("~ 1 + (a + b) * C(c) + C(c):a", "a, c, b, a:c, b:c"),
        ("`x+y` + 'dose (mg)' + Parkinson's stage + follow-up", None),
    ],
)
def test_terms(model, terms):
    terms = terms or "x+y, dose (mg), Parkinson's stage, follow-up"
    assert ", ".join(map(":".join, parse_formula(model).terms)) == terms


def test_effects():
    formula = parse_formula("arm * trend(visit) + age")
    assert formula.tested("trend(visit):arm[a - b]") == {"visit": None, "arm": "a - b"}
    assert formula.tested("1") == {}
    assert list(parse_formula("a * b").tested(None)) == ["a", "b"]


@pytest.mark.parametrize(
    ("model", "effect", "message"),
    [
        ("a + b", None, "Say which term to test.*a, b"),
        ("a + b", "a:b", "not in the model"),
        ("a + b", "a + b", "one term"),
        ("a", "trend(a)", "in the model too"),
        ("a + (1 | person)", "a", "people and families"),
        ("y ~ a", "a", "always the outcome"),
        ("a +", "a", "missing at the end"),
        ("(a + b", "a", "closing bracket"),
        ("a + number(a)", "a", "the same way"),
        ("a[x - y]", "a", "belongs in the effect"),
        ("a*b*c*d*e", "a", "4 columns at most"),
        ("(" * 2000 + "a", "a", "too many brackets"),
        (None, "a", "as text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(model, effect, message):
    with pytest.raises(InputError, match=message):
        parse_formula(model).tested(effect)


def test_nothing_is_run(tmp_path):
    code = f"open('{tmp_path / 'ran'}', 'w')"
    for model in (code, f"C({code})", f"{{{code}}}", f"`{code}`"):
        with pytest.raises(InputError):
            model_columns(model, ["a"])
    assert model_columns(f"`{code}`", [code]) == (code,)
    assert not list(tmp_path.iterdir())


def test_a_misspelt_column_is_named():
    with pytest.raises(InputError, match="no column named 'vist'. Did you mean 'visit'"):
        model_columns("arm * vist", ["arm", "visit"])
