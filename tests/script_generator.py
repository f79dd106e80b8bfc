"""Write random OpenDSS scripts that say ordinary things in every way that the language allows.

Nothing here comes from the project's parser. An abbreviation is checked against the names that
plain OpenDSS lists.
"""

import random
from contextlib import suppress
from functools import cache

from dss import DSSException

from tests.plain_opendss import engine

QUOTES = ('""', "''", "[]", "()", "{}")
COMMENTS = ("! kw=999", "// new load.never", "!", "! it's (open", "//kv=1 ! x")


@cache
def property_names(kind):
    dss = engine()
    dss.Text.Commands(["clear", "new circuit.names"])
    with suppress(DSSException):  # a control with nothing to control is still created
        dss.Text.Command(f"new {kind}.names")
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name("names")
    return [name.lower() for name in dss.Element.AllPropertyNames()]


@cache
def executive_names(what):
    executive = engine().Executive
    count, name = getattr(executive, f"Num{what}s")(), getattr(executive, what)
    return [name(number + 1).lower() for number in range(count)]


class ScriptGenerator:
    """One seeded script. `files()` returns its text, and that of the files that it reads."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.lines, self.other_files, self.variables = [], {}, []
        self.defined = {}
        self.buses, self.duplicates_allowed = ["head"], False

    def files(self):
        rng = self.rng
        source = [("basekv", 12.47), ("pu", rng.choice([1.0, 1.03])), ("bus1", "head")]
        words = self.written("vsource", source, position=0)  # OpenDSS has already set bus1
        self.command("new", self.target("circuit", "fuzz"), *words)
        self.defined["vsource"] = ["source"]
        for kind in ("linecode", "loadshape", "line", "load"):
            self.new(kind)
        actions = [self.new] * 6 + [self.edit] * 3
        actions += [self.repeat, self.repeat, self.like, self.batch_edit, self.switch, self.select]
        actions += [self.options, self.allow_duplicates, self.comment, self.redirect, self.rebind]
        for _ in range(rng.randint(8, 25)):
            rng.choice(actions)()
        # The bases are not put in a variable. If its array starts with arithmetic, and a comment
        # touches its name, OpenDSS loses the rest of the array, whereas our parser reads it all.
        bases = self.quoted(f"{self.item(12.47)} {self.item(0.48)}")
        self.command("set", self.pair("voltagebases", bases))
        self.command("calcvoltagebases")
        return {"master.dss": rng.choice(["\n", "\r\n"]).join(self.lines), **self.other_files}

    # What the script says

    def adjustable(self, kind):
        """Return properties that any object of the class may be given, in OpenDSS's order."""
        rng = self.rng

        def number(low, high):
            return round(rng.uniform(low, high), rng.randint(2, 4))

        def numbers(count):
            return [number(0.2, 1) for _ in range(count)]

        def flag():
            return rng.choice(["yes", "no", "true", "false", "y", "n", "t", "f"])

        shape = rng.choice(self.defined.get("loadshape") or ["default"])
        impedances = [(name, number(0.1, 0.9)) for name in ("r1", "x1", "r0", "x0")]
        matrix = Matrix([[number(0.5, 0.9)], [0.1, number(0.5, 0.9)], [0.1, 0.1, number(0.5, 0.9)]])
        return {
            "vsource": [("pu", number(0.98, 1.04)), ("angle", number(0, 30))],
            "linecode": [*impedances, ("units", "km"), ("rmatrix", matrix), ("normamps", 250)],
            "loadshape": [("interval", rng.choice([1, 6])), ("mult", Data(numbers(4)))],
            "xycurve": [("yarray", numbers(2)), ("xarray", [0, number(1, 2)])],
            "wiredata": [("rac", number(0.1, 1)), ("gmrac", 0.01), ("normamps", number(99, 400))],
            "line": [("length", number(0.1, 2)), *impedances, ("normamps", number(99, 400))],
            "load": [
                *(("kw", number(5, 90)), ("pf", number(0.8, 1)), ("model", rng.choice([1, 2, 5]))),
                *(
                    ("yearly", shape),
                    ("daily", shape),
                    ("conn", rng.choice(["wye", "delta", "ln"])),
                ),
                *(("kvar", number(1, 20)), ("vminpu", number(0.7, 0.9)), ("%mean", 40)),
            ],
            "generator": [("kw", number(5, 50)), ("pf", number(0.9, 1)), ("debugtrace", "no")],
            "pvsystem": [("irradiance", number(0.3, 1)), ("pmpp", 40), ("wattpriority", flag())],
            "capacitor": [("kvar", [number(50, 300)]), ("conn", rng.choice(["wye", "delta"]))],
            "transformer": [
                *(("wdg", rng.choice([1, 2])), ("tap", number(0.97, 1.03)), ("%r", number(0.3, 1))),
                *(("kvas", [500, 500]), ("taps", [1, number(0.97, 1.03)]), ("xhl", number(2, 6))),
            ],
            "fuse": [
                *(("ratedcurrent", number(500, 900)), ("delay", number(0, 1))),
                ("state", [rng.choice(["closed", "c", "close", "open"]) for _ in range(3)]),
            ],
            "monitor": [("terminal", rng.choice([1, 2])), ("mode", 1), ("ppolar", flag())],
        }[kind]

    def essential(self, kind):
        """Return the properties that a new object needs."""
        rng = self.rng
        bus, fresh = rng.choice(self.buses), f"b{len(self.lines)}"
        nodes = rng.choice(["", ".1.2.3"])
        if kind == "line":
            self.buses.append(fresh)
            code = rng.choice(self.defined["linecode"])
            return [("bus1", bus + nodes), ("bus2", fresh + nodes), ("linecode", code)]
        if kind == "transformer":
            ends = [("buses", [bus + nodes, fresh]), ("conns", ["delta", "wye"])]
            return [("phases", 3), ("windings", 2), *ends, ("kvs", [12.47, 0.48])]
        if kind in ("fuse", "monitor"):
            line = f"line.{rng.choice(self.defined['line'])}"
            if kind == "fuse":
                return [("monitoredobj", line), ("monitoredterm", 1), ("ratedcurrent", 900)]
            return [("element", line)]
        general = {"linecode": [("nphases", 3)], "loadshape": [("npts", 4), ("mult", [1] * 4)]}
        general |= {
            "xycurve": [("npts", 2), ("yarray", [1, 1]), ("xarray", [0, 1])],
            "wiredata": [("diam", 0.5)],
        }
        return general.get(kind, [("phases", 3), ("bus1", bus + nodes), ("kv", 12.47)])

    def some(self, kind):
        properties = self.adjustable(kind)
        chosen = [pair for pair in properties if self.rng.random() < 0.6] or properties[:1]
        if self.rng.random() < 0.2:
            self.rng.shuffle(chosen)
        return chosen

    def existing(self):
        kind = self.rng.choice(list(self.defined))
        return kind, self.rng.choice(self.defined[kind])

    def fresh_name(self):
        return self.rng.choice(["e", "x_", "n-", "a b", "é", "7", "q@"]) + str(len(self.lines))

    def new(self, kind=None):
        kinds = ["linecode", "loadshape", "xycurve", "wiredata", "line", "load", "generator"]
        kinds += ["pvsystem", "capacitor", "transformer", "fuse", "monitor"]
        kind, name = kind or self.rng.choice(kinds), self.fresh_name()
        self.continued("new", kind, name, self.essential(kind) + self.some(kind))
        self.defined.setdefault(kind, []).append(name)

    def repeat(self):
        kind, name = self.existing()
        general = kind in ("linecode", "loadshape", "xycurve", "wiredata")
        if general or (self.duplicates_allowed and kind != "vsource"):
            self.continued("new", kind, name, self.essential(kind) + self.some(kind))

    def like(self):
        kind, model = self.existing()
        if kind not in ("vsource", "xycurve"):
            name = self.fresh_name()
            # `like` copies no buses, and a circuit with loose elements has no solution to compare.
            essential = self.essential(kind)[: 4 if kind == "transformer" else 3]
            buses = [pair for pair in essential if pair[0].startswith("bus")]
            self.continued("new", kind, name, [("like", model), *buses, *self.some(kind)])
            self.defined[kind].append(name)

    def edit(self):
        kind, name = self.existing()
        properties = self.some(kind)
        if self.rng.random() < 0.5 or " " in name:
            self.continued("edit", kind, name, properties)
        else:
            first, *rest = self.written(kind, properties, first_named=True)
            self.line([self.cased(f"{kind}.{name}.") + first, *rest])
            self.perhaps_more(kind)

    def batch_edit(self):
        kind, name = self.existing()
        pattern = self.rng.choice([".*", f"^{name}$", name[-1], r"\d\d$", r"^\D", "nothing"])
        target = self.quoted_if_needed(f"{self.cased(kind)}.{pattern}")
        self.command("batchedit", target, *self.written(kind, self.some(kind)))
        self.perhaps_more(kind)

    def switch(self):
        rng = self.rng
        if rng.random() < 0.5:
            kind, verb = "line", rng.choice(["open", "close", "close"])
            place = rng.choice([["1"], ["term=2"], ["2", "1"], ["term=1", "cond=(1 2 +)"]])
        else:
            kind, verb, place = "load", rng.choice(["enable", "disable"]), []
        self.command(verb, self.target(kind, rng.choice(self.defined[kind])), *place)
        self.perhaps_more(kind)

    def select(self):
        kind, name = self.existing()
        target = self.quoted_if_needed(self.cased(f"{kind}.{name}"))
        form = self.rng.choice(["select", "set", "?"])
        if form == "set":
            self.command("set", self.pair(self.rng.choice(["object", "element"]), target))
        elif form == "?":
            self.command("?", self.quoted_if_needed(f"{kind}.{name}.{property_names(kind)[0]}"))
        else:
            self.command("select", target)
        self.line(self.written(kind, self.some(kind), first_named=True))

    def options(self):
        rng = self.rng
        options = [("hour", rng.randint(0, 23)), ("sec", 30), ("year", rng.randint(0, 3))]
        options += [("tolerance", 0.00001), ("maxiterations", 40), ("loadmult", 0.75)]
        options += [("%growth", 4), ("genmult", 0.5), ("pricesignal", 30), ("earthmodel", "carson")]
        options += [("controlmode", "off"), ("numallociterations", 3), ("markercode", 5)]
        chosen = [option for option in options if rng.random() < 0.3] or options[:1]
        self.command("set", *self.written("set", chosen))

    def allow_duplicates(self):
        self.duplicates_allowed = self.rng.random() < 0.8
        words = ["yes", "True", "y"] if self.duplicates_allowed else ["no", "False"]
        self.command("set", *self.written("set", [("allowduplicates", self.rng.choice(words))]))

    def comment(self):
        self.lines += self.rng.choice(
            [
                ["/* new load.hidden bus1=head", "edit vsource.source pu=2", "end */ ~ pu=3"],
                ["/* on one line */ edit vsource.source pu=2"],
                ["/*", "", "*/"],
                ["", "  \t", self.rng.choice(COMMENTS)],
            ]
        )

    def redirect(self):
        start = len(self.lines)
        self.new()
        self.edit()
        name = f"part {start}.dss"
        self.other_files[name] = "\n".join(self.lines[start:])
        self.lines[start:] = [""] * (len(self.lines) - start)
        self.command("redirect", self.quoted(name))

    def rebind(self):
        """Change a variable that another one uses, and then use the other one."""
        load = self.target("load", self.rng.choice(self.defined["load"]))
        self.command("var", "@base=10", f"@twice={self.quoted('2 @base *')}")
        self.command("var", f"@Base={self.rng.randint(11, 30)}")
        self.command("edit", load, "kw=@twice")

    # How the script says it

    def continued(self, verb, kind, name, properties):
        """Write a command, and perhaps put some of its properties on continuation lines."""
        needed = 3 if verb == "new" and kind in ("fuse", "monitor") else int(verb == "new")
        if properties[0][0] == "like":
            needed = 1 + sum(name.startswith("bus") for name, _ in properties)
        cut = self.rng.randint(min(needed, len(properties)), len(properties))
        self.command(verb, self.target(kind, name), *self.written(kind, properties[:cut]))
        while properties := properties[cut:]:
            cut = self.rng.randint(1, len(properties))
            self.command(self.rng.choice(["~", "more", "m"]), *self.written(kind, properties[:cut]))

    def perhaps_more(self, kind):
        if self.rng.random() < 0.4:
            self.command("~", *self.written(kind, self.some(kind)))

    def command(self, verb, *words):
        verb = self.cased(self.abbreviated(verb, executive_names("Command")))
        self.line([verb, *words])

    def line(self, words):
        rng, text = self.rng, words[0]
        for word in words[1:]:
            # A space before a comma ends the line after a quoted value, so it is used only once
            # nothing essential can be lost.
            late = word is words[-1] and "kvar" in word.lower()
            text += rng.choice([" ", " ", "  ", "\t", ",", ", ", *[" , ", ",,"] * late]) + word
        ending = rng.choice(
            ["", "", "", " ", ",", " " + rng.choice(COMMENTS), rng.choice(COMMENTS)]
        )
        self.lines.append(rng.choice(["", "", " ", "\t"]) + text + ending)

    def written(self, kind, properties, first_named=False, position=-1):
        """Write each property by name, by an abbreviation, or by its position alone."""
        names = executive_names("Option") if kind == "set" else property_names(kind)
        words = []
        for name, value in properties:
            text = self.value(value, arithmetic_in_variable=kind != "set")
            follows = names.index(name) == position + 1 and (words or not first_named)
            if follows and self.rng.random() < 0.5:
                words.append(text)
            else:
                words.append(self.pair(self.abbreviated(name, names), text))
            position = names.index(name)
        return words

    def pair(self, name, text):
        return self.cased(name) + self.rng.choice(["=", "=", "=", " = ", "= ", " ="]) + text

    def target(self, kind, name):
        text = self.quoted_if_needed(self.cased(f"{kind}.{name}"))
        return self.pair("object", text) if self.rng.random() < 0.15 else text

    def value(self, value, arithmetic_in_variable=True):
        rng = self.rng
        if isinstance(value, Data) and rng.random() < 0.3:
            name = f"data{len(self.other_files)}_{len(self.lines)}.csv"
            self.other_files[name] = "".join(f"0,{number}\n" for number in value)
            return self.quoted(f"{self.cased('file')}={name}{rng.choice([' ', ', '])}col=2")
        if isinstance(value, Matrix):
            # OpenDSS misses the end of a row after arithmetic, so the last item is a plain number.
            rows = [" ".join([*map(self.item, row[:-1]), self.number(row[-1])]) for row in value]
            return self.quoted(rng.choice(["|", " | "]).join(rows))
        if isinstance(value, list):
            text = rng.choice([" ", ", ", ","]).join(map(self.item, value))
        elif isinstance(value, str):
            text = self.cased(value)
        elif rng.random() < 0.3:
            text = self.arithmetic(value)
            if not arithmetic_in_variable:
                return self.quoted(text)
        else:
            text = self.number(value)
        written = self.quoted(text) if isinstance(value, list) else self.quoted_if_needed(text)
        return self.variable(written) if rng.random() < 0.1 and "@" not in text else written

    def item(self, item):
        if isinstance(item, str):
            bus, dot, nodes = item.partition(".")
            return self.variable(bus) + dot + nodes if self.rng.random() < 0.1 else item
        chance = self.rng.random()
        if chance < 0.05:
            return f"({self.arithmetic(item)})"
        return self.variable(self.number(item)) if chance < 0.1 else self.number(item)

    def number(self, number):
        forms = [str(number), f"{number:.6f}", f"{number:.8E}", f"+{number}"]
        return self.rng.choice([*forms, str(number).removeprefix("0") or "0"])

    def arithmetic(self, number):
        two = self.variable("2") if self.rng.random() < 0.2 else "2"
        forms = [f"{number - 1} 1 +", f"{number * 2} {two} /", f"{number} sqr sqrt"]
        forms += [f"1 {number + 1} swap -", f"{number}, 60 cos, *, {two}, *", f"{number} 1 ^"]
        forms += [f"{number} 7 rolldn", f"{number} pi * pi /", f"{number} 100 log10 * 0.5 *"]
        return self.cased(self.rng.choice(forms))

    def variable(self, text):
        name = f"@{self.rng.choice(['v', 'my_', 'a-'])}{len(self.variables)}"
        self.variables.append(name)
        self.command("var", self.pair(name, text))
        return self.cased(name)

    def quoted(self, text):
        opening, closing = self.rng.choice([pair for pair in QUOTES if pair[1] not in text])
        return opening + text + closing

    def quoted_if_needed(self, text):
        return self.quoted(text) if " " in text or self.rng.random() < 0.2 else text

    def abbreviated(self, name, names):
        start = name[: self.rng.randint(1, len(name))]
        meant = start if start in names else next(n for n in names if n.startswith(start))
        return start if meant == name and self.rng.random() < 0.5 else name

    def cased(self, text):
        return self.rng.choice([str, str, str.upper, str.title])(text)


class Matrix(list):
    """The rows of a lower triangle."""


class Data(list):
    """Numbers that may also be read from a file."""
