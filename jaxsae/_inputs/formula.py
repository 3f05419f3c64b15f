"""Formulas: their responses, the columns that they use, and the covariates that they make."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, listing, show
from jaxsae._inputs.columns import Table
from jaxsae._inputs.formula_syntax import refuse_huge, too_many_columns
from jaxsae._inputs.labels import match
from jaxsae._limits import MOST_COLUMNS, refuse_beyond

INTERCEPT = "Intercept"
_NO_COLUMNS = {
    "np",
    "contr",
    "Treatment",
    "Poly",
    "Sum",
    "Helmert",
    "Diff",
    "float",
    "int",
    "str",
    "bool",
}
_PLAIN = re.compile(r"{0}(~{0}(\+{0})*)?".format(r"\s*[A-Za-z_]\w*\s*"))
_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:'([^']*)'|"([^"]*)")\s*\)""")


@dataclass(frozen=True)
class Factor:
    """A column, or a Python expression of columns."""

    text: str
    is_column: bool

    def variables(self, table: Table) -> list[str]:
        """The columns that it reads. Names of functions are not among them."""
        if self.is_column:
            return [self.text]
        quoted = ["".join(groups) for groups in _QUOTED.findall(self.text)]
        nodes = list(ast.walk(ast.parse(_QUOTED.sub("0", self.text).strip(), mode="eval")))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
        return quoted + [name for name in names if name in table or name not in _NO_COLUMNS]


Term = tuple[Factor, ...]  # A product of factors. The intercept has none.


def variables(terms: Sequence[Term], table: Table) -> list[str]:
    """The columns that some terms read, each of which must be in the table."""
    names = [name for term in terms for factor in term for name in factor.variables(table)]
    for name in names:
        table.column(name)
    return list(dict.fromkeys(names))


def term_name(term: Term) -> str:
    return ":".join(factor.text for factor in term) or INTERCEPT


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A bare response has only an intercept on its right."""

    text: str
    responses: tuple[Term, ...]
    terms: tuple[Term, ...]

    @classmethod
    def parse(cls, text: Any, table: Table) -> Formula:
        """Parse 'y ~ x', or 'y' alone, which may be any column name of `table`."""
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"The formula must be text such as 'y ~ x', not {show(text)}.")
        if text in table:
            return cls(text, ((Factor(text, True),),), ((),))
        refuse_huge(text)
        if _PLAIN.fullmatch(text):  # Spares the commonest formulas the import of formulaic.
            response, *names = re.findall(r"\w+", text)
            listed = [(Factor(name, True),) for name in dict.fromkeys(names)]
            return cls(text, ((Factor(response, True),),), ((), *listed))
        import formulaic

        with _formula_errors(text):
            parsed: Any = formulaic.Formula(text if "~" in text else f"{text} ~ 1")
            sides: Any = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
            if not all(isinstance(side, formulaic.SimpleFormula) and len(side) for side in sides):
                raise ValueError("it needs a response, '~' and at least one term, with no '|'")
        responses, terms = (tuple(_term(term) for term in side) for side in sides)
        return cls(text, responses, terms)

    @property
    def response(self) -> Term:
        """The response of a formula that may have only one."""
        if len(self.responses) != 1:
            raise InputError(
                f"{show(self.text)} has {len(self.responses)} responses, and this estimator takes "
                "one. For their sum, write I(a + b)."
            )
        return self.responses[0]


def _term(term: Any) -> Term:
    return tuple(
        Factor(factor.expr, factor.eval_method.value == "lookup")
        for factor in term.factors
        if factor.expr != "1"
    )


def _as_formulaic(terms: Sequence[Term]) -> Any:
    import formulaic
    from formulaic.parser.types import Factor as Part
    from formulaic.parser.types import Term as Product

    def parts(term: Term) -> list[Any]:
        listed = [Part(f.text, eval_method="lookup" if f.is_column else "python") for f in term]
        return listed or [Part("1", eval_method="literal")]

    return formulaic.SimpleFormula([Product(parts(term)) for term in terms], _ordering="none")


@contextmanager
def _formula_errors(text: str) -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A formula runs Python, which can raise anything.
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().splitlines()[0].rstrip(".")
        raise InputError(f"Cannot use {show(text)} as a formula: {reason}.") from None


def response_values(term: Term, table: Table) -> np.ndarray:
    """A response, evaluated on a table with no missing values."""
    if len(term) == 1 and term[0].is_column:
        return table.numbers(term[0].text)
    encoder = Encoder([term], table)
    if len(encoder.names) != 1 or encoder.categories:
        raise InputError(f"The response {show(term_name(term))} must be one column of numbers.")
    return encoder.columns[0]


class Encoder:
    """The covariates of some terms. Categories and other state are learned from one table.

    Attributes:
        names: The name of each covariate.
        spans: For each term, the positions of its covariates.
        categories: The levels of each categorical factor.
        columns: The covariates of the table that they were learned from.
    """

    def __init__(self, terms: Sequence[Term], table: Table) -> None:
        self.terms, self.source = tuple(terms), table
        self._numeric = {name: table.is_numeric(name) for name in variables(terms, table)}
        self._text = " + ".join(term_name(term) for term in terms)
        self._refuse_too_wide()
        self._spec: Any = None
        self.categories: dict[Factor, list[Any]] = {}
        if all(len(t) < 2 and all(f.is_column and self._numeric[f.text] for f in t) for t in terms):
            self.names = [term_name(term) for term in terms]
            self.spans = {term: [position] for position, term in enumerate(terms)}
            self.columns = self.encode(table)
            return
        with _formula_errors(self._text):
            matrix = _as_formulaic(terms).get_model_matrix(
                self._frame(table, terms), context={}, output="numpy", na_action="ignore"
            )
        self._spec = spec = matrix.model_spec
        self.names = list(spec.column_names)
        self.spans = {_term(term): list(span) for term, span in spec.term_indices.items()}
        for factor in {factor for term in terms for factor in term}:
            state = spec.encoder_state.get(factor.text, (None, {}))[1]
            if "categories" in state:
                self.categories[factor] = list(state["categories"])
        self._refuse_single_levels()
        if len(self.names) > MOST_COLUMNS:
            raise too_many_columns(self._text)
        self.columns = _checked_columns(matrix, self.names, table)

    def encode(self, table: Table, terms: Sequence[Term] | None = None) -> list[np.ndarray]:
        """The covariates of another table, for all terms or for some."""
        terms = self.terms if terms is None else terms
        if self._spec is None:
            ones = np.broadcast_to(1.0, len(table))
            return [table.numbers(term[0].text) if term else ones for term in terms]
        frame = self._frame(table, terms)
        for factor in {factor for term in terms for factor in term} & self.categories.keys():
            self._refuse_new_levels(factor, table)
        with _formula_errors(self._text):
            spec = self._spec.subset(_as_formulaic(terms))
            return _checked_columns(
                spec.get_model_matrix(frame, context={}), spec.column_names, table
            )

    def _frame(self, table: Table, terms: Sequence[Term]) -> pd.DataFrame:
        columns = {}
        for name in variables(terms, table):
            series = table.column(name)
            table.refuse(series.isna().to_numpy(), name, "is missing")
            if self._numeric[name]:
                values = table.numbers(name)
                # Integers stay so in C(code), which puts them in the names of coefficients.
                coded = series.dtype.kind in "iu" and f"C({name}" in self._text
                columns[name] = series.to_numpy(np.int64) if coded else values
            else:
                codes, labels = table.labels(name)
                columns[name] = pd.Categorical.from_codes(codes, list(labels))
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))

    def _refuse_too_wide(self) -> None:
        """Count the covariates, at least, from the numbers of categories, before any is made."""
        levels = {}
        for factor in {factor for term in self.terms for factor in term}:
            names = factor.variables(self.source)
            coded = len(names) == 1 and re.match(rf"C\(`?{re.escape(names[0])}`?[,)]", factor.text)
            if coded or (factor.is_column and not self._numeric[factor.text]):
                levels[factor] = self.source.column(names[0]).nunique()
            elif factor.text.startswith("C(") and not re.search("[<>=]", factor.text):
                levels[factor] = (
                    len(self.source.frame[names].drop_duplicates()) if "/" not in factor.text else 2
                )
        width = sum(math.prod(max(levels.get(f, 2) - 1, 1) for f in term) for term in self.terms)
        if width > MOST_COLUMNS:
            widest = max(levels, key=levels.__getitem__, default=None)
            detail = (
                widest
                and f"{show(widest.text)} has {levels[widest]:,} categories. Merge some, or leave it out."
            )
            raise too_many_columns(self._text, detail or "")
        refuse_beyond(width * len(self.source), "The covariates", "Use fewer of them.")

    def _refuse_single_levels(self) -> None:
        for term, span in self.spans.items():
            if not span:
                raise InputError(
                    f"{show(term_name(term))} is constant in the {self.source.name}, or repeats "
                    "other terms. Take it out of the formula."
                )

    def _refuse_new_levels(self, factor: Factor, table: Table) -> None:
        (name, *others) = factor.variables(table)
        if others or not (
            factor.is_column or re.match(rf"C\(`?{re.escape(name)}`?[,)]", factor.text)
        ):
            return
        levels, seen = table.labels(name)[1], self.source.labels(name)[1]
        new = match(levels, seen, show(name), (table.name, self.source.name)) < 0
        if new.any():
            raise unseen_levels(name, levels[new], table.name, self.source.name)


def unseen_levels(name: str, levels: Any, has: str, lacks: str) -> InputError:
    """The error for categories that there is no coefficient for."""
    return InputError(
        f"{show(name)} has the category {listing(levels)} in the {has} but not in the {lacks}, so "
        "nothing is known about it. Merge it with a similar category in both."
    )


def _checked_columns(matrix: Any, names: Sequence[str], table: Table) -> list[np.ndarray]:
    columns = list(np.asarray(matrix, np.float64).T)
    for name, column in zip(names, columns, strict=True):
        table.refuse(~np.isfinite(column), name, "is undefined or infinite")
    return columns
