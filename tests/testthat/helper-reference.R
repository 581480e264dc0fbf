# An independent likelihood in plain R: each subject's random effects are summed over a dense
# grid, and derivatives come from Richardson differences.

# `log_density(rows, theta, eta)` gives one row's log-density at each row of the matrix `eta`.
grid_likelihood <- function(data, log_density, covariance, points = 161) {
  function(theta) {
    root <- chol(covariance(theta))
    axis <- seq(-7.5, 7.5, length.out = points)
    z <- as.matrix(expand.grid(rep(list(axis), nrow(root))))
    log_weights <- rowSums(dnorm(z, log = TRUE)) + nrow(root) * log(axis[2] - axis[1])
    eta <- z %*% root
    vapply(
      split(data, data$id),
      function(subject) {
        terms <- log_weights
        for (row in seq_len(nrow(subject))) {
          terms <- terms + log_density(lapply(subject, `[[`, row), theta, eta)
        }
        max(terms) + log(sum(exp(terms - max(terms))))
      },
      numeric(1)
    )
  }
}

# The exact likelihood of y = X beta + Z u + error, where `parts(subject, theta)` gives its mean
# and covariance.
gaussian_likelihood <- function(data, parts) {
  function(theta) {
    vapply(
      split(data, data$id),
      function(subject) {
        moments <- parts(subject, theta)
        root <- chol(moments$covariance)
        sum(
          dnorm(backsolve(root, subject$y - moments$mean, transpose = TRUE), log = TRUE) -
            log(diag(root))
        )
      },
      numeric(1)
    )
  }
}

reference_information <- function(likelihood, theta) {
  named <- function(values) likelihood(setNames(values, names(theta)))
  steps <- list(r = 2, d = 0.01)
  scores <- numDeriv::jacobian(named, theta, method.args = steps)
  list(
    log_likelihood = sum(named(theta)),
    scores = scores,
    score = crossprod(scores),
    observed = -numDeriv::hessian(function(values) sum(named(values)), theta, method.args = steps)
  )
}

# The fit is at the reference's maximum, and has its log-likelihood and standard errors.
expect_reference <- function(fit, likelihood) {
  testthat::skip_if_not_installed("numDeriv")
  exact <- reference_information(likelihood, coef(fit))
  covariance <- solve(exact$observed)
  distances <- covariance %*% colSums(exact$scores) / sqrt(diag(covariance))
  expect_at_maximum(fit, distances, exact$log_likelihood)
  # Richardson's differences leave about four digits.
  expect_errors_within(fit, sqrt(diag(covariance)), 1e-4)
  expect_errors_within(fit, sqrt(diag(solve(exact$score))), 1e-4, "score")
}

# What the model's expression gives for each row, at values with no random effects.
model_values <- function(model, data, theta = model$start, what = "mean") {
  if (is.null(data$id)) {
    data$id <- seq_len(nrow(data))
  }
  purpose <- if (what == "mean") "predict" else "fit"
  problem <- bind_data(model, data, "id", purpose)
  whole <- replace(
    setNames(rep(1, length(problem$parameters$term)), problem$parameters$term),
    names(theta),
    theta
  )
  solve_problem(problem, "mixed_predict", whole)[[what]][observed_records(problem)]
}
