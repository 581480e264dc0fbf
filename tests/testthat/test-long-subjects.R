# Verbs on subjects with many rows or groups, where dense matrices would be too large.

long_model <- mixed_model(y ~ a + b * x, c(a = 0, b = 0), random = "a", nested = list(occ = "a"))
long_truth <- c(a = 1, b = 0.5, omega2.a = 1, omega2.occ.a = 2, sigma2 = 0.5)
# The occasions' rows are interleaved.
long_data <- simulated(long_model, expand.grid(occ = 1:150, x = 0:2, id = 1:4), long_truth)
long_fit <- suppressWarnings(fit_seeded(long_model, long_data))

test_that("CWRES with many interleaved occasions are the whitened errors", {
  theta <- as.list(coef(long_fit))
  exact <- by_subject(long_data, function(own) {
    covariance <- with(theta, omega2.a + omega2.occ.a * outer(own$occ, own$occ, "=="))
    whitened(own$y - theta$a - theta$b * own$x, covariance + diag(theta$sigma2, nrow(own)))
  })
  expect_equal(unname(residuals(long_fit, "cwres")), exact, tolerance = 1e-6)
})

test_that("NPDE of long subjects are standard normal, and uncorrelated within an occasion", {
  found <- residuals(long_fit, "npde", nsim = 600, seed = 1)
  expect_lt(abs(var(found) - 1), 4 * sqrt(2 / length(found)))
  # The responses themselves have a correlation of 0.86.
  by_x <- cor(do.call(cbind, split(found, long_data$x)))
  expect_lt(max(abs(by_x[lower.tri(by_x)])), 4 / sqrt(600))
  expect_refusal(residuals(long_fit, "npde", nsim = 200), "argument", "at least 256")
})

test_that("the expected information of a long linear design has its closed form", {
  rows <- 20000
  model <- mixed_model(y ~ a + b * x, c(a = 0, b = 0), random = "a")
  theta <- c(a = 1, b = 2, omega2.a = 0.3, sigma2 = 2)
  found <- expected_fim(model, data.frame(x = rep(c(-1, 1), rows / 2)), theta)$FIM
  # The covariance has one eigenvalue `total`, along the mean; the others are sigma2.
  total <- 2 + rows * 0.3
  exact <- diag(c(rows / total, rows / 2, 0, (rows - 1) / 8))
  exact[3:4, 3:4] <- exact[3:4, 3:4] + tcrossprod(c(rows, 1) / total) / 2
  expect_equal(unname(found), exact, tolerance = 1e-7)
})

test_that("the test of misfit thins long subjects, and gives much the same p-value", {
  model <- mixed_model(y ~ a + b * x, c(a = 0, b = 0), random = "a")
  design <- data.frame(id = rep(1:12, each = 150), x = 1:150 / 150)
  data <- simulated(model, design, c(a = 0, b = 1, omega2.a = 1, sigma2 = 1))
  fit <- suppressWarnings(fit_seeded(model, data))
  expect_length(thinned_records(problem_of(fit)), 12 * 60)
  thinned <- misfit_p_value(fit)
  # Slopes that differ between subjects, which the model lacks.
  sloped <- suppressWarnings(fit_seeded(model, transform(data, y = y + x * (id - 6))))
  expect_lte(misfit_p_value(sloped), 0.01)
  unthinned <- list2env(list(thinned_records = \(problem) NULL), parent = environment(fit_mixed))
  for (name in c("simulated_steps", "misfit_p_value")) {
    unthinned[[name]] <- `environment<-`(get(name), unthinned)
  }
  # Each p-value rests on 399 studies drawn from 600 subjects, so has an error of about 0.035.
  expect_lt(abs(thinned - unthinned$misfit_p_value(fit)), 4 * sqrt(2) * 0.035)
})
