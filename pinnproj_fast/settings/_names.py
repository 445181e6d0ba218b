"""Names and numbers that the command's help shows, kept where reading them loads no torch."""

BUILT_IN_PROBLEMS = ("advection1d", "advection2d", "wave", "kdv", "reaction-diffusion")
FILE_NAMES = ("model.pt", "prediction.npz", "metrics.json", "summary.png")
USUAL_TIMES = 101  # Of `pinnproj predict`.
# The choices for how a table is written.
SPELLINGS = {
    "decimal": (".", ","),
    "dates": ("day-first", "month-first", "year-first"),
    "clock": ("hh:mm", "mm:ss"),
}

STUDY_PRESET = "paper"
TRIALS, QUICK_EVALUATIONS = 10, 1000
