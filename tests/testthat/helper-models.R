theoph <- with(Theoph, data.frame(id = Subject, dose = Dose * Wt, time = Time, conc))
orthodont <- with(
  nlme::Orthodont,
  data.frame(id = as.character(Subject), age, sex = Sex, y = distance)
)

line_model <- function(..., random = "a") {
  mixed_model(y ~ a + b * age, c(a = 15, b = 1), random = random, ...)
}

fit_seeded <- function(model, data, ..., start = NULL, seed = 1) {
  fit_mixed(model, data, "id", start = start, control = saem_control(seed = seed, ...))
}

se <- function(fit, type = "observed") suppressWarnings(sqrt(diag(vcov(fit, type = type))))

expect_within <- function(found, wanted, tolerance) {
  testthat::expect_identical(length(found), length(wanted))
  testthat::expect_lt(max(abs(as.vector(found) / as.vector(wanted) - 1)), tolerance)
}

# How far a fit may be from the exact values, whatever error it reports: in standard errors, as a
# share of each standard error, and in log-likelihood. A coarser `precision` widens these in step.
absolute_limit <- function(fit, name) {
  limits <- c(estimate_error = 0.05, standard_error_error = 0.01, log_likelihood_error = 0.05)
  limits[[name]] * max(1, fit$control$precision / 0.004)
}

# Four times the error that some fits report between them, but no more than their absolute limits.
allowed_error <- function(name, ...) {
  reported <- vapply(list(...), function(fit) fit$diagnosis[[name]], 0)
  min(4 * sqrt(sum(reported^2)), sum(vapply(list(...), absolute_limit, 0, name)))
}

# A fit's standard errors are within four times their reported numerical error of those wanted,
# once the relative error of the `reference` itself is allowed for.
expect_errors_within <- function(fit, wanted, reference, type = "observed") {
  table <- suppressWarnings(std_errors(fit, type))
  limit <- absolute_limit(fit, "standard_error_error") * table$std.error
  allowed <- pmin(4 * table$numerical.error, limit) + reference * table$std.error
  testthat::expect_lt(max(abs(table$std.error - wanted) / allowed), 1)
}

# Information matrices agree when they differ by little on the scale of their diagonal.
expect_same_information <- function(found, wanted, tolerance) {
  scale <- sqrt(abs(diag(wanted)))
  testthat::expect_lt(max(abs(found - wanted) / outer(scale, scale)), tolerance)
}

# Two fits of one likelihood agree to within four times the numerical errors that they report, in
# the parameters that are named.
expect_same_maximum <- function(fit, other, terms = names(coef(other))) {
  allowed <- function(name, floor) allowed_error(name, fit, other) + floor
  shift <- (coef(fit)[terms] - coef(other)[terms]) / se(other)[terms]
  testthat::expect_lt(max(abs(shift)), allowed("estimate_error", 1e-4))
  testthat::expect_lt(
    abs(c(logLik(fit)) - c(logLik(other))),
    allowed("log_likelihood_error", 2e-4)
  )
  expect_within(se(fit)[terms], se(other)[terms], allowed("standard_error_error", 2e-5))
}

# A fit is at a maximum that is known to these errors: in standard errors, and in log-likelihood.
expect_at_maximum <- function(fit, distances, log_likelihood, reference = c(1e-3, 2e-4)) {
  testthat::expect_lt(max(abs(distances)), allowed_error("estimate_error", fit) + reference[[1]])
  testthat::expect_lt(
    abs(c(logLik(fit)) - log_likelihood),
    allowed_error("log_likelihood_error", fit) + reference[[2]]
  )
}

# The value of `code`, with its warnings muffled and kept, by cause, in the attribute "warnings".
with_warnings <- function(code) {
  caught <- list()
  value <- withCallingHandlers(code, warning = function(warning) {
    caught[[sub("latentfim_warning_", "", class(warning)[[1]])]] <<- warning
    invokeRestart("muffleWarning")
  })
  structure(value, warnings = caught)
}

warned <- function(value) attr(value, "warnings")

expect_refusal <- function(code, cause, pattern = NULL) {
  testthat::expect_error(code, pattern, class = paste0("latentfim_error_", cause))
}
