"""Say what becomes of each command and each option of `Set` in an untrusted circuit.

Each one is applied, known to be harmless, or named in a warning. A name that is in none of these
lists, as one from a later version of OpenDSS would be, is named in a warning.
"""

# The reader rewrites or follows these commands itself.
READ_VERBS = (
    "?", "batchedit", "buscoords", "cd", "clear", "clearall", "close", "compile", "disable", "edit",
    "enable", "latlongcoords", "m", "more", "new", "open", "redirect", "select", "set", "solve",
    "solveall", "var", "~",
)  # fmt: skip
# These commands are passed on unchanged. They alter only the circuit in memory, and take no file.
PASSED_VERBS = (
    "allocateloads", "calcvoltagebases", "makebuslist", "makeposseq", "remove", "reprocessbuses",
    "setbusxy", "setkvbase", "setloadandgenkv",
)  # fmt: skip
# These commands change only the state of the solution, so they belong to the master's own study.
STUDY_VERBS = ("_initsnap", "_solvedirect", "_solvenocontrol", "buildy", "init", "reset")
# These do too, but they read the latest solution, and OpenDSS may crash if there is none.
STUDY_VERBS_AFTER_SOLVE = (
    "_docontrolactions", "_samplecontrols", "_solvepflow", "cleanup", "finishtimestep",
    "updatestorage",
)  # fmt: skip
# These commands rebuild the circuit, so a study without them would be of another circuit.
REFUSED_VERBS = ("estimate", "reconductor", "reduce", "rephase")
# These commands are dropped, and no power flow depends on them.
HARMLESS_VERBS = (
    # They report results, or record them in monitors and meters.
    "_showcontrolqueue", "allpceatbus", "allpdeatbus", "calcincmatrix", "calcincmatrix_o",
    "calclaplacian", "cktlosses", "classes", "currents", "get", "losses", "nodediff", "nodelist",
    "phaselosses", "powers", "pstcalc", "puvoltages", "refine_buslevels", "relcalc", "sample",
    "seqcurrents", "seqpowers", "seqvoltages", "show", "summary", "totalpowers", "totals",
    "userclasses", "variable", "varnames", "varvalues", "vdiff", "voltages", "ysc", "zsc", "zsc012",
    "zsc10", "zscrefresh",
    # They write files, or label objects for an export.
    "alignfile", "closedi", "cvrtloadshapes", "dump", "export", "exportoverloads",
    "exportvviolations", "save", "uuids",
    # They draw.
    "addbusmarker", "clearbusmarkers", "comparecases", "di_plot", "giscoords", "interpolate",
    "plot", "rotate", "top", "visualize", "yearlycurves",
    # They operate OpenDSS's windows, connections and threads.
    "//", "about", "comhelp", "connect", "disconnect", "fileedit", "formedit", "help", "panel",
    "quit", "wait",
)  # fmt: skip
_ONE_CIRCUIT = "A study has only one circuit. Give each circuit a master file of its own."
# These commands are dropped with a warning, which gives this consequence and remedy.
WARNED_VERBS = {
    "abort": "The lines after it are read, though OpenDSS skips them. Remove those or this line.",
    "capacity": "It would leave the load raised. Use inputs.load_scale to study a higher load.",
    "clone": _ONE_CIRCUIT,
    "distribute": "It would write a file of generators. Run it in OpenDSS, and redirect to that.",
    "doscmd": "A circuit may not start a program. If the circuit needs its output, run it first.",
    "newactor": _ONE_CIRCUIT,
    "next": "It crashes this version of OpenDSS. Move the clock with 'Set Time' instead.",
    "obfuscate": "The results show the real names. To hide them, save the circuit in OpenDSS.",
}

# The reader follows these options of `Set` itself.
READ_OPTIONS = ("allowduplicates", "class", "datapath", "element", "object", "type")
# These options are part of the circuit's definition.
CIRCUIT_OPTIONS = (
    "%normal", "algorithm", "allocationfactors", "basefrequency", "cfactors", "cktmodel",
    "defaultbasefrequency", "earthmodel", "longlinecorrection", "neglectloady",
    "numallociterations", "voltagebases", "zonelock",
)  # fmt: skip
# These options belong to the master file's own study, and are sent only in a run of that study.
STUDY_OPTIONS = (
    "%growth", "controlmode", "defaultdaily", "defaultyearly", "frequency", "genmult", "h", "hour",
    "loadmodel", "loadmult", "loadshapeclass", "maxcontroliter", "maxiterations", "miniterations",
    "mode", "number", "pricecurve", "pricesignal", "sec", "stepsize", "time", "tolerance", "year",
)  # fmt: skip
# These options are dropped, and no power flow depends on them.
HARMLESS_OPTIONS = (
    # They matter only in the Monte Carlo, load-duration, harmonic and AutoAdd modes, or to
    # `Reduce`. None of those is run.
    "%mean", "%stddev", "addtype", "autobuslist", "capkvar", "genkw", "genpf", "harmonics",
    "keeplist", "keepload", "ldcurve", "lossregs", "lossweight", "random", "reduceoption", "ueregs",
    "ueweight", "zmag",
    # They set up meters, reports and logs.
    "bus", "casename", "circuit", "concatenatereports", "demandinterval", "diverbose", "editor",
    "emergvmaxpu", "emergvminpu", "eventlogdefault", "log", "overloadreport", "querylog",
    "recorder", "registryupdate", "sampleenergymeters", "showexport", "showreports", "terminal",
    "tracecontrol", "trapezoidal", "voltexceptionreport",
    # It matters only with SeasonRating, which has a warning.
    "seasonsignal",
    # They set up drawings.
    "capmarkercode", "capmarkersize", "daisysize", "dssvisualizationtool", "fusemarkercode",
    "fusemarkersize", "markcapacitors", "markercode", "markfuses", "markpvsystems", "markreclosers",
    "markregulators", "markrelays", "markstorage", "markswitches", "marktransformers", "nodewidth",
    "pvmarkercode", "pvmarkersize", "reclosermarkercode", "reclosermarkersize", "regmarkercode",
    "regmarkersize", "relaymarkercode", "relaymarkersize", "storemarkercode", "storemarkersize",
    "switchmarkercode", "transmarkercode", "transmarkersize",
    # They choose processors, or can only be read.
    "actorprogress", "cpu", "linetypes", "numactors", "numanodes", "numcores", "numcpus",
    "parallel", "processtime", "steptime", "totaltime",
)  # fmt: skip
# These options are dropped with a warning, which gives this consequence and remedy.
WARNED_OPTIONS = {
    "activeactor": _ONE_CIRCUIT,
    "normvmaxpu": "A study has voltage limits of its own. Set limits.v_max_pu to use this one.",
    "normvminpu": "A study has voltage limits of its own. Set limits.v_min_pu to use this one.",
    "seasonrating": (
        "Branches keep their normal ratings, and storage controllers their usual targets, all "
        "year. Give a season's ratings in feeder.ratings."
    ),
}
# The consequence and remedy for a command or an option that is in none of the lists.
UNKNOWN_EFFECT = "Its effect on the power flow is not known here. Correct or remove it."
