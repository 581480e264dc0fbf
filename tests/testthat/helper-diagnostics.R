# A fit at given values, for checks of what follows from them.
fit_at <- function(model, data, theta) mixed_fit_at(model, data, "id", theta)

whitened <- function(errors, covariance) drop(forwardsolve(t(chol(covariance)), errors))

# A function of each subject's rows, in the order of the data.
by_subject <- function(data, of) unsplit(lapply(split(data, data$id), of), data$id)

# Independent standard normal values have these moments, to within four standard errors.
expect_standard_normal <- function(values) {
  count <- length(values)
  testthat::expect_lt(abs(mean(values)), 4 / sqrt(count))
  testthat::expect_lt(abs(mean(values^2) - 1), 4 * sqrt(2 / count))
}

expect_drawn <- function(plot) {
  withr::local_pdf(NULL)
  testthat::expect_no_warning(ggplot2::ggplotGrob(plot))
}
