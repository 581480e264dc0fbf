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
