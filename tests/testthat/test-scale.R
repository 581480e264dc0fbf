in_years <- function(origin, unit = 1) transform(orthodont, age = origin + unit * age)
quadratic <- function(...) mixed_model(y ~ a + b * age + c * age^2, c(a = 0, b = 0, c = 0), ...)

test_that("a covariate's origin and unit change nothing in the formula", {
  peer <- nlme::lme(y ~ age + I(age^2), orthodont, ~ 1 | id, method = "ML")
  best <- fit_seeded(quadratic(random = "a"), orthodont)
  expect_equal(c(logLik(best)), c(logLik(peer)), tolerance = 1e-9)
  expect_within(se(best)[["c"]], sqrt(vcov(peer)[3, 3]), 1e-4)
  for (origin in c(2000, 2459000)) {
    fit <- expect_silent(fit_seeded(quadratic(random = "a"), in_years(origin), seed = origin))
    expect_same_maximum(fit, best, c("c", "omega2.a", "sigma2"))
  }
  for (unit in c(1e-6, 1e6)) {
    fit <- fit_seeded(quadratic(random = "a"), in_years(0, unit))
    expect_within(se(fit)[["c"]] * unit^2, se(best)[["c"]], 1e-5)
  }
})

test_that("nor under a random slope, where the results are transformed back", {
  model <- line_model(random = list(c("a", "b")))
  best <- fit_seeded(model, orthodont)
  fit <- fit_seeded(model, in_years(2000))
  expect_same_maximum(fit, best, c("b", "omega2.b", "sigma2"))
  back <- c(1, -2000)
  expect_within(coef(fit)[["a"]], sum(back * coef(best)[1:2]), 1e-6)
  covariance <- suppressWarnings(vcov(best, type = "observed"))[1:2, 1:2]
  expect_within(se(fit)[["a"]], sqrt(sum(back * covariance %*% back)), 1e-5)
  expect_equal(fitted(fit), fitted(best), tolerance = 1e-6)
  expect_equal(crossprod(score_matrix(fit)), fim(fit), tolerance = 1e-6)
})

test_that("nor in a count model, in `covariates`, or in a converted fit", {
  design <- transform(repeated(data.frame(age = -4:5), 40), born = id %% 9)
  model <- function(...) {
    mixed_model(y ~ dpois(exp(a + b * age + c * age^2)), c(a = 0, b = 0, c = 0), random = "a", ...)
  }
  data <- simulated(model(), design, c(a = 1, b = 0.05, c = -0.03, omega2.a = 0.25))
  curved <- model(covariates = list(a = ~ born + I(born^2)))
  late <- transform(data, age = age + 2015, born = born + 1950)
  expect_same_maximum(
    fit_seeded(curved, late),
    fit_seeded(curved, data),
    c("c", "a.I(born^2)", "omega2.a")
  )
  converted <- function(data) {
    suppressWarnings(as_latentfim(nlme::lme(y ~ age, data, ~ 1 | id, method = "ML"), data))
  }
  expect_within(se(converted(in_years(2459000)))[-1], se(converted(orthodont))[-1], 1e-4)
})

test_that("a coefficient beside a random effect keeps its standard error with precise data", {
  design <- transform(pk_design(40), wt = 50 + id)
  linked <- pk_model(covariates = list(V = ~ log(wt / 70)))
  theta <- c(replace(pk_truth, "sigma2", 1e-3), `V.log(wt/70)` = 1)
  data <- simulated(linked, design, theta, "conc")
  best <- fit_seeded(linked, data)
  written <- do.call(substitute, list(oral, list(V = quote((V * (wt / 70)^power)))))
  model <- mixed_model(eval(written), c(pk_start, power = 1), "log", random = names(pk_start))
  found <- std_errors(fit_seeded(model, data), "observed")[4, ]
  wanted <- std_errors(best, "observed")[4, ]
  allowed <- 4 * (found$numerical.error + wanted$numerical.error)
  expect_lt(abs(found$std.error - wanted$std.error), allowed)
  expect_lt(allowed, 0.02 * wanted$std.error)
})

test_that("where double precision runs out, the error shows it and centring is advised", {
  expect_message(fit <- fit_seeded(quadratic(random = "a"), in_years(5e6)), "centre it")
  expect_gt(fit$diagnosis$standard_error_error, 1e-3)
  expect_same_maximum(fit, fit_seeded(quadratic(random = "a"), orthodont), "c")
  for (origin in c(1e8, 1.7e9)) {
    fit <- with_warnings(fit_seeded(quadratic(random = "a"), in_years(origin)))
    expect_match(sapply(warned(fit), conditionMessage), "centre it", all = FALSE)
  }
})

test_that("the subjects' observed information is right away from the maximum, once centred", {
  skip_if_not_installed("numDeriv")
  data <- data.frame(id = rep(1:3, each = 2), x = c(1, 1.1, 1.2, 0.9, 1, 1.3))
  data$y <- c(1, 1.4, 2.5, 2, 1.1, 1.8)
  model <- mixed_model(y ~ a * exp(b * x), c(a = 2, b = 0.6), c(a = "log"), random = "a")
  theta <- c(a = 2, b = 0.6, omega2.a = 0.04, sigma2 = 0.6)
  density <- function(row, theta, eta) {
    dnorm(row$y, theta[["a"]] * exp(eta + theta[["b"]] * row$x), sqrt(theta[["sigma2"]]), TRUE)
  }
  likelihood <- grid_likelihood(data, density, function(theta) theta[["omega2.a"]])
  found <- subject_terms(bind_data(model, data, "id"), theta)$observed
  expect_same_information(found, reference_information(likelihood, theta)$observed, 0.01)
})
