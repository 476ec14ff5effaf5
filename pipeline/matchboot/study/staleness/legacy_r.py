"""Which R entries may give other rows now than they gave in version 0.2.

That version loaded all files into one R process, each into an environment of its own. The checks
here read the stored code and run none of it, so they find the usual spellings and not every one.
"""

import re
from collections.abc import Mapping

from matchboot.store.plan import Code, ComponentSpec
from matchboot.study.dependencies.fingerprints import is_r

_STRING_OR_COMMENT = re.compile(r"""(["'`])(?:\\.|(?!\1).)*+\1|#[^\n]*""", re.DOTALL)
_STRING_OR_SYMBOL = re.compile(r"""(["'`])(?:\\.|(?!\1).)*+\1|[(){}\[\]\n]""", re.DOTALL)
_DEFINITION = re.compile(r"\s*([\w.]+)\s*(?:<-|=)\s*(?:function\b|\\)")
_NAME = re.compile(r"[\w.]+")

_CHANGES_THE_PROCESS = re.compile(
    r"\b(options|library|require|p_load|attach|detach|setwd|Sys\.setenv|Sys\.setlocale"
    r"|registerS3method|setClass|setGeneric|setMethod|setRefClass)\s*\("
)
_USES_THE_GLOBAL_ENVIRONMENT = re.compile(
    r"\.GlobalEnv|\b(globalenv|clusterExport|setRefClass)\s*\(|\bmice\.impute\."
)
_METHOD_DEFINITION = re.compile(r"([\w.]+)\.(\w+)[`\"']?\s*(?:<-|=)\s*(?:function\b|\\)")
_COMMON_GENERICS = frozenset(
    {"coef", "vcov", "confint", "predict", "residuals", "fitted", "summary", "nobs", "logLik"}
    | {"mean", "median", "quantile", "weights", "tidy", "glance", "estfun", "bread", "update"}
)
_CHOOSES_A_GENERATOR = re.compile(r"\b(RNGkind|RNGversion)\s*\(|\bset\.seed\s*\([^\n]*(kind|[\"'])")
_CLOSES_CONNECTIONS = re.compile(r"\bcloseAllConnections\b")
_MAKES_A_DATA_FRAME = re.compile(r"\b(data\.frame|tibble|data\.table|read[._]\w+|readRDS)\s*\(")
_MAKES_A_FACTOR = re.compile(
    r"\b(factor|ordered|cut|gl|interaction|paste0?|read[._]\w+|readRDS|as\.integer64)\s*\("
    r"|\b(letters|LETTERS)\b|\b(sample|rep|rep_len)\s*\(\s*c\(\s*[\"']|\bifelse\([^\n]*,\s*[\"']"
)
_FACTOR_AS_A_FIELD = re.compile(r"\b(treatment|outcome)\s*=\s*(as\.)?factor\s*\(")
# A line that starts with c(...), or returns it, is taken for a function's result.
_RETURNED_VECTOR = re.compile(r"(?:^|[){;]|\breturn\s*\()\s*c\(([^\n]*)", re.MULTILINE)
_ARGUMENT_NAME = re.compile(r"(?:^|,)\s*[`\"']?([\w. ]+?)[`\"']?\s*=(?!=)")
_RETURNED_MEANS = re.compile(
    r"(?:^|[){;]|\breturn\s*\()\s*(t\.test\([^\n]*\$estimate\s*\)?\s*\}?\s*$|tapply\()",
    re.MULTILINE,
)
_NEWLY_FOLLOWED_NAME = re.compile(
    r"[(,]\s*[`\"']?(SE|Se|Std\. Error|stderr|std_error|ATT|Estimate|Variance|Lower|Upper"
    r"|se\.\w+|estimate\.\w+)[`\"']?\s*=(?!=)"
)


def why_rows_may_differ(spec: ComponentSpec, code: Code) -> str | None:
    """Return a clause that says why an entry's rows from version 0.2 may be out of date."""
    file, _, function = spec.name.rpartition(":")
    if not is_r(file) or file not in code:
        return None
    for other_file, sources in code.items():
        if other_file != file and is_r(other_file):
            other_code = _without_comments(sources)
            if _CHANGES_THE_PROCESS.search(other_code):
                return "R files no longer share one process"

    whole_code = _without_comments(code[file])
    used_code = _code_used_by(function, whole_code)
    if _defines_an_s3_method(whole_code) or _USES_THE_GLOBAL_ENVIRONMENT.search(used_code):
        return "an R file is now loaded into the global environment"
    if _CHOOSES_A_GENERATOR.search(_code_used_by("", whole_code)):  # what runs as the file loads
        return "R now keeps the kind of generator that the file chose"
    if _CLOSES_CONNECTIONS.search(used_code):
        return "closeAllConnections() no longer ends R"
    if spec.kind == "dgp" and _may_give_factors(used_code):
        return "factors from R now count as categories"
    if spec.kind != "dgp" and _may_return_other_names(used_code):
        return "the names on a result from R are now followed"
    return None


def _without_comments(sources: Mapping[str, str]) -> str:
    def keep_strings(match: re.Match[str]) -> str:
        return "" if match[0].startswith("#") else match[0]

    return _STRING_OR_COMMENT.sub(keep_strings, "\n".join(sources.values()))


def _statements(code: str) -> list[str]:
    """Cut code at the ends of those lines that lie outside all brackets."""
    statements = []
    start = 0
    depth = 0
    for match in _STRING_OR_SYMBOL.finditer(code):
        if match[0] in ("(", "{", "["):
            depth += 1
        elif match[0] in (")", "}", "]"):
            depth -= 1
        elif match[0] == "\n" and depth == 0:
            statements.append(code[start : match.end()])
            start = match.end()
    return [*statements, code[start:]]


def _code_used_by(function: str, code: str) -> str:
    """Return the top-level code, and the functions that it or ``function`` reaches by name."""
    unused: dict[str, str] = {}
    used = function + "\n"
    for statement in _statements(code):
        definition = _DEFINITION.match(statement)
        if definition is None:
            used += statement
        else:
            unused[definition[1]] = unused.get(definition[1], "") + statement
    while True:
        reached = sorted(unused.keys() & set(_NAME.findall(used)))
        if not reached:
            return used
        for name in reached:
            used += "\n" + unused.pop(name)


def _defines_an_s3_method(code: str) -> bool:
    """Tell a method such as ``vcov.mine`` from a function that only has a dot in its name."""
    for generic, class_name in _METHOD_DEFINITION.findall(code):
        is_class_named = re.search(rf"[\"']{class_name}[\"']", code) is not None
        if generic in _COMMON_GENERICS or is_class_named:
            return True
    return False


def _may_give_factors(code: str) -> bool:
    if _FACTOR_AS_A_FIELD.search(code):
        return True
    return bool(_MAKES_A_DATA_FRAME.search(code) and _MAKES_A_FACTOR.search(code))


def _may_return_other_names(code: str) -> bool:
    if _NEWLY_FOLLOWED_NAME.search(code) or _RETURNED_MEANS.search(code):
        return True
    for arguments in _RETURNED_VECTOR.findall(code):
        names = set(_ARGUMENT_NAME.findall(arguments))
        if names and names.isdisjoint({"estimate", "se", "variance"}):
            return True
    return False
