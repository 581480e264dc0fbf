test_that("correlations, conditioning and the objective follow their definitions", {
  skip_if_not_installed("numDeriv")
  fit <- fit_seeded(line_model(random = list(c("a", "b"))), orthodont)
  report <- summary(fit)
  correlation <- function(theta) theta[[5]] / sqrt(theta[[3]] * theta[[4]])
  slopes <- numDeriv::grad(correlation, coef(fit))
  covariance <- quietly(vcov(fit, "observed"))
  expect_equal(report$correlations$estimate, correlation(coef(fit)))
  expect_equal(report$correlations$se.observed, sqrt(drop(slopes %*% covariance %*% slopes)))
  expect_equal(report$condition_number[["observed"]], kappa(cov2cor(covariance), exact = TRUE))
  expect_equal(report$objective, deviance(fit) - 108 * log(2 * pi))
  expect_equal(report$cv[["omega2.a"]], 100 * sqrt(coef(fit)[["omega2.a"]]) / coef(fit)[["a"]])
  expect_output(print(report), "Objective function.*Condition number.*CV: a.*a[.]b")
})

test_that("the objective counts exact normal observations, on the scale of their error", {
  theta <- c(a = 3, b = 0.02, omega2.a = 0.01, sigma2 = 0.01)
  data <- transform(orthodont, cens = as.integer(y < 20), y = pmax(y, 20))
  start <- theta[1:2]
  logged <- mixed_model(y ~ a + b * age, start, random = "a", censored = "cens")
  natural <- mixed_model(
    y ~ exp(a + b * age),
    start,
    random = "a",
    error = "exponential",
    censored = "cens"
  )
  on_logs <- fit_at(logged, transform(data, y = log(y)), theta)
  wanted <- deviance(on_logs) - sum(data$cens == 0) * log(2 * pi)
  expect_equal(objective_function(on_logs), wanted)
  fit <- fit_at(natural, data, theta)
  expect_equal(objective_function(fit), wanted, tolerance = 1e-6)
  expect_equal(coefficients_of_variation(fit)[["sigma2"]], 100 * sqrt(expm1(0.01)))
})

test_that("a coefficient of variation suits its transform", {
  model <- mixed_model(
    y ~ top * share,
    c(top = 30, share = 0.8),
    c(top = "log", share = "logit"),
    error = "combined"
  )
  theta <- c(model$start, omega2.top = 0.5, omega2.share = 2, sigma2 = 1, sigma2.prop = 0.04)
  moment <- function(k) {
    integrate(function(z) plogis(qlogis(0.8) + sqrt(2) * z)^k * dnorm(z), -Inf, Inf)$value
  }
  wanted <- c(sqrt(expm1(0.5)), sqrt(moment(2) / moment(1)^2 - 1), 0.2)
  names(wanted) <- c("omega2.top", "omega2.share", "sigma2.prop")
  fit <- fit_at(model, orthodont[1:8, ], theta)
  expect_equal(coefficients_of_variation(fit), 100 * wanted, tolerance = 1e-5)
})
