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

# A fit's standard errors are within four times their reported numerical error of those wanted,
# once the relative error of the `reference` itself is allowed for.
expect_errors_within <- function(fit, wanted, reference, type = "observed") {
  table <- suppressWarnings(std_errors(fit, type))
  allowed <- 4 * table$numerical.error + reference * table$std.error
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
  allowed <- function(error, floor) 4 * sqrt(sum(sapply(list(fit, other), error)^2)) + floor
  shift <- (coef(fit)[terms] - coef(other)[terms]) / se(other)[terms]
  reported <- function(name) function(one) one$diagnosis[[name]]
  testthat::expect_lt(max(abs(shift)), allowed(reported("estimate_error"), 1e-4))
  testthat::expect_lt(
    abs(c(logLik(fit)) - c(logLik(other))),
    allowed(reported("log_likelihood_error"), 2e-4)
  )
  expect_within(se(fit)[terms], se(other)[terms], allowed(reported("standard_error_error"), 2e-5))
}

# A fit is at a maximum that is known to these errors: in standard errors, and in log-likelihood.
expect_at_maximum <- function(fit, distances, log_likelihood, reference = c(1e-3, 2e-4)) {
  diagnosis <- fit$diagnosis
  testthat::expect_lt(max(abs(distances)), 4 * diagnosis$estimate_error + reference[[1]])
  testthat::expect_lt(
    abs(c(logLik(fit)) - log_likelihood),
    4 * diagnosis$log_likelihood_error + reference[[2]]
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
