# The level and the power of score_tests() and information_test(). docs/validation.md holds the
# output.
source("bench/common.R")

#' The shares of studies in which some tests reject at 5%
#' @param p_values Function that simulates a study, and gives named p-values.
#' @param is_null Flag: the fitted model is true. A level needs more studies than a power.
rejections <- function(p_values, is_null) {
  studies <- if (is_null) 500 else 100
  found <- replicate(studies, quietly(p_values()))
  c(studies = studies, as.list(rowMeans(found < 0.05)))
}

#' A model of exponential decay
#' @param error Its error model.
decay <- function(error = "constant") {
  mixed_model(y ~ top * exp(-k * time), c(top = 20, k = 0.15), "log", error = error)
}

#' A row for score_tests(), on 40 subjects with eight rows each
#' @param name String.
#' @param error The true error model.
#' @param values Named numbers: its parameters.
score_row <- function(name, error, values) {
  design <- expand.grid(time = 0:7, id = 1:40)
  design$site <- factor(design$id %% 2)
  theta <- c(top = 20, k = 0.15, omega2.top = 0.05, omega2.k = 0.05, values)
  p_values <- function() {
    data <- simulate(decay(error), data = design, group = "id", theta = theta, format = "data")
    tests <- score_tests(fit_mixed(decay(), data, "id"), by = ~site, nsim = 1000)
    stats::setNames(tests$p.value, tests$test)
  }
  c(truth = name, rejections(p_values, name == "constant"))
}

#' A row for information_test(), on a trial that is fitted with a random intercept alone
#' @param subjects Number.
#' @param spread Number: the standard deviation of the subjects' slopes.
trial_row <- function(subjects, spread) {
  trial <- expand.grid(time = 0:4, id = seq_len(subjects))
  trial$arm <- trial$id %% 2
  p_values <- function() {
    slopes <- stats::rnorm(subjects, 0.5, spread)[trial$id]
    trial$y <- stats::rnorm(subjects)[trial$id] + slopes * trial$time + stats::rnorm(nrow(trial))
    fit <- fit_mixed(y ~ arm * time + (1 | id), trial)
    wald <- function(type) tidy(fit, "fixed", type = type)$p.value[[4]]
    c(
      asymptotic = information_test(fit)$p.value,
      simulated = information_test(fit, method = "simulated")$p.value,
      vapply(c(score = "score", observed = "observed", corrected = "corrected"), wald, 0)
    )
  }
  c(subjects = subjects, `SD of slopes` = spread, rejections(p_values, spread == 0))
}

set.seed(1)
report(
  "score_tests() of a constant error: the share of studies that reject",
  list(
    score_row("constant", "constant", c(sigma2 = 1)),
    score_row("correlation 0.4", error_model(correlation = ~1), c(sigma2 = 1, error.rho = 0.4)),
    score_row("power 0.5", "power", c(sigma2 = 0.08, error.power = 0.5)),
    score_row("Student, 4 df", error_model(tails = "student"), c(sigma2 = 0.5, error.df = 4)),
    score_row("variances 1 and 2", error_model(by = ~site), c(sigma2.0 = 1, sigma2.1 = 2))
  )
)
report(
  "information_test(), and Wald's tests of a true null hypothesis: the share that reject",
  Map(trial_row, c(30, 30, 100, 100), c(0, 0.5, 0, 0.5))
)
