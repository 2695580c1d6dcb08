"""A job with indices, written out as text from the manual. S[child] gets the plain name S_child."""

import re
from itertools import product

from tests.reference.formulas import value

_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)(?:\[([^\]]*)\])?")
_KEYED = ("drift", "diffusion", "next", "define", "initial", "history", "observe", "derived")
_LISTED = ("states", "parameters", "covariates", "nonnegative")
_TIMES = ("when", "at", "every", "lag")
_WORDS = ("error", "increment")


def plain_name(name):
    return re.sub(r"[\[,]", "_", name.removesuffix("]"))


def written_out(job):
    return _Writer(job).job()


def _texts(part):
    if isinstance(part, dict):
        return _texts([*part, *part.values()])
    if isinstance(part, list):
        return [text for x in part for text in _texts(x)]
    return [part] if isinstance(part, str) else []


def _first_sum(text):
    """What stands before it, its index, what it adds, and what follows."""
    if not (found := re.search(r"\bsum\((\w+), ", text)):
        return None
    end, depth = found.end(), 1
    while depth:
        depth, end = depth + (text[end] == "(") - (text[end] == ")"), end + 1
    return text[: found.start()], found[1], text[found.end() : end - 1], text[end:]


class _Writer:
    def __init__(self, job):
        self._job, model, self._labels, self._constants = job, job["model"], {}, {}
        given = model.get("indices", {}) | job.get("indices", {})
        for name, spec in given.items():
            while isinstance(spec, str):
                spec = given[spec]
            self._labels[name] = [*map(str, range(1, spec + 1) if isinstance(spec, int) else spec)]
        for key, values in (model.get("constants", {}) | job.get("constants", {})).items():
            for at in self._repeats([key]):
                found = values
                for index in re.findall(r"\w+", key)[1:]:
                    found = found[self._labels[index].index(at[index])]
                self._constants[self._name(key, at)] = found

    def _free(self, part):
        found = set()
        for text in _texts(part):
            while parts := _first_sum(text):
                found |= set(self._free(parts[2])) - {parts[1]}
                text = f"{parts[0]}0{parts[3]}"
            found.update(re.findall(r"\w+", text))
        return [index for index in self._labels if index in found]

    def _repeats(self, part):
        free = self._free(part)
        return [dict(zip(free, x, strict=True)) for x in product(*map(self._labels.get, free))]

    def _name(self, key, at):
        """A label of `by` stays in its brackets, and a random parameter's sd ends in _sd."""
        base, *subscripts = re.split(r"\[|, ?", key.removesuffix("]"))
        labels = [at.get(x, x) for x in subscripts]
        known = [x for x in labels if any(x in own for own in self._labels.values())]
        name = "_".join([base.removesuffix("_sd"), *known]) + "_sd" * base.endswith("_sd")
        return name + "".join(f"[{x}]" for x in labels if x not in known)

    def _formula(self, text, at):
        if parts := _first_sum(text):
            before, index, inner, after = parts
            terms = (f"({self._formula(inner, at | {index: x})})" for x in self._labels[index])
            return f"{self._formula(before, at)}({' + '.join(terms)}){self._formula(after, at)}"

        def written(match):
            if match[0] in self._labels:
                return str(self._labels[match[0]].index(at[match[0]]) + 1)
            name = self._name(match[0], at)
            return f"({self._constants[name]})" if name in self._constants else name

        return _NAME.sub(written, text)

    def _value(self, part, at):
        if isinstance(part, dict):
            return {
                self._name(key, at): x if key in _WORDS else self._value(x, at)
                for key, x in part.items()
            }
        if isinstance(part, list):
            return [self._value(x, at) for x in part]
        return self._formula(part, at) if isinstance(part, str) else part

    def _names(self, keys):
        return [self._name(key, at) for key in keys for at in self._repeats(key)]

    def _keyed(self, part):
        """The general entries come first, so that one for a label overrules them."""
        keys = sorted(part, key=lambda key: -len(self._free(key)))
        return {
            self._name(key, at): self._value(part[key], at)
            for key in keys
            for at in self._repeats(key)
        }

    def _parameters(self, given):
        found = {}
        for key in sorted(given, key=lambda key: -len(self._free(key))):
            for name in self._names([key]):
                is_whole = not isinstance(given[key].get("fixed", True), bool)
                found[name] = ({} if is_whole else found.get(name, {})) | given[key]
        return found

    def _kept(self, spec):
        for at in self._repeats(list(spec.values())):
            own = self._value(spec, at)
            if value(own.pop("where", 1)):
                yield own

    def _events(self, spec):
        """The repeats that happen at the same times are one event."""
        found = {}
        for own in self._kept(spec):
            event = found.setdefault(str([own.get(key) for key in _TIMES]), own)
            for key in {"set", "change"} & set(own):
                event[key] = event[key] | own[key]
        return found.values()

    def _part(self, part):
        found = {key: x for key, x in part.items() if key not in ("indices", "constants")}
        return found | {key: self._keyed(part[key]) for key in _KEYED if key in part}

    def job(self):
        job = self._part(self._job)
        job["model"] = model = self._part(job["model"])
        model |= {key: self._names(model[key]) for key in _LISTED if key in model}
        if "reactions" in model:
            model["reactions"] = [own for spec in model["reactions"] for own in self._kept(spec)]
        job["events"] = [own for spec in job["events"] for own in self._events(spec)]
        job["parameters"] = self._parameters(job["parameters"])
        if "covariates" in (forecast := job.get("forecast", {})):
            job["forecast"] = forecast | {"covariates": self._keyed(forecast["covariates"])}
        if nonmem := job["data"].get("nonmem"):
            doses = {
                key: self._names(x) if key == "compartments" else self._keyed(x)
                for key, x in nonmem.items()
            }
            job["data"] = job["data"] | {"nonmem": doses}
        return job
