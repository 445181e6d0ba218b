"""Names and numbers that the command's help shows, kept where reading them loads no torch."""

BUILT_IN_PROBLEMS = ("advection1d", "advection2d", "wave", "kdv", "reaction-diffusion")
FILE_NAMES = ("model.pt", "prediction.npz", "metrics.json", "summary.png")
USUAL_TIMES = 101  # Of `pinnproj predict`.

STUDY_PRESET = "paper"
TRIALS, QUICK_EVALUATIONS = 10, 1000
