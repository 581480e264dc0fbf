# Delattre and Kuhn's PK setting. The benchmarks read this file too.

oral <- conc ~ dose * ka / (V * ka - Cl) * (exp(-Cl / V * time) - exp(-ka * time))
pk_start <- c(ka = 1, V = 20, Cl = 1.5)
pk_truth <- c(
  ka = 1.6,
  V = 31,
  Cl = 2.8,
  omega2.ka = 0.4,
  omega2.V = 0.4,
  omega2.Cl = 0.4,
  sigma2 = 0.75
)
pk_times <- c(0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24)

pk_model <- function(..., start = pk_start) mixed_model(oral, start, transform = "log", ...)
pk_design <- function(n, times = pk_times) {
  data.frame(id = rep(seq_len(n), each = length(times)), dose = 320, time = times)
}

# The design with a response drawn from the model.
simulated <- function(model, design, theta, response = "y", seed = 1) {
  draws <- simulate(model, seed = seed, data = design, group = "id", theta = theta)
  design[[response]] <- draws[[1]]
  design
}

# The true values where only some parameters have a random effect.
pk_theta <- function(random) pk_truth[c(names(pk_start), paste0("omega2.", random), "sigma2")]

pk_data <- function(n, model = pk_model(), theta = pk_truth, times = pk_times, seed = 1) {
  simulated(model, pk_design(n, times), theta, "conc", seed)
}

# One dose at time zero, with any further dosing columns, and then samples.
dosed <- function(times, ...) {
  dose <- data.frame(AMT = 100, ...)
  cbind(TIME = c(0, times), rbind(dose, 0 * dose[rep(1, length(times)), , drop = FALSE]))
}

# The same rows for each of some subjects.
repeated <- function(rows, subjects) {
  cbind(id = rep(seq_len(subjects), each = nrow(rows)), rows, row.names = NULL)
}

# Four small studies on the same subjects, with ten random effects between them. They share no
# parameter, so their joint fit must repeat what each gives alone.
small_studies <- list(
  list(
    curve = quote(100 * ka / (V * ka - Cl) * (exp(-Cl / V * t) - exp(-ka * t))),
    truth = c(ka = 1.6, V = 10, Cl = 1),
    t = c(0.25, 0.5, 1, 2, 4, 8, 12, 24)
  ),
  list(
    curve = quote(E0 + Emax * t / (C50 + t)),
    truth = c(E0 = 3, Emax = 12, C50 = 5),
    t = c(0, 1, 3, 10, 30, 100)
  ),
  list(curve = quote(A * exp(-k * t)), truth = c(A = 10, k = 0.3), t = c(0, 1, 3, 6)),
  list(curve = quote(top * (1 - exp(-r * t))), truth = c(top = 8, r = 0.5), t = c(0.5, 2, 5, 12))
)

# The model of some of those studies, started at `factor` times the truth.
joined_model <- function(studies = seq_along(small_studies), factor = 1.5) {
  join <- function(study, others) {
    bquote(ifelse(study == .(study), .(small_studies[[study]]$curve), .(others)))
  }
  curve <- Reduce(join, studies[-1], small_studies[[studies[[1]]]]$curve, right = TRUE)
  truth <- unlist(lapply(small_studies[studies], `[[`, "truth"))
  mixed_model(eval(call("~", quote(y), curve)), factor * truth, "log", fixed = c(sigma2 = 0.25))
}

joined_data <- function(subjects) {
  times <- lapply(small_studies, `[[`, "t")
  rows <- data.frame(study = rep(seq_along(times), lengths(times)), t = unlist(times))
  model <- joined_model(factor = 1)
  variances <- stats::setNames(rep(0.1, 10), paste0("omega2.", names(model$start)))
  simulated(model, repeated(rows, subjects), c(model$start, variances))
}
