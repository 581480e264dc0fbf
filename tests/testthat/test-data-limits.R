# Single rows with a constant mean and no random effect, so that every likelihood is a closed form.
level_model <- function(formula = y ~ a, ...) {
  mixed_model(formula, c(a = 2), random = NULL, censored = "CENS", ...)
}

expect_maximum <- function(fit, log_likelihood, range) {
  best <- optimize(log_likelihood, range, maximum = TRUE, tol = 1e-10)
  curvature <- sum(c(1, -2, 1) * sapply(best$maximum + -1:1 * 1e-3, log_likelihood)) / 1e-6
  testthat::expect_equal(c(logLik(fit)), best$objective, tolerance = 1e-6)
  testthat::expect_equal(coef(fit)[["a"]], best$maximum, tolerance = 1e-3)
  testthat::expect_equal(se(fit)[["a"]], sqrt(-1 / curvature), tolerance = 1e-3)
}

# The third and fourth subjects differ only in their limit.
rows <- data.frame(
  id = 1:7,
  y = c(2, 3, 1, 1, 1, 4, 4),
  CENS = c(0, 0, 1, 1, 1, -1, -1),
  LIMIT = c(NA, NA, 0.5, 0, NA, 6, Inf)
)
between <- function(density, cumulative, lowest = -Inf) {
  function(a) {
    chances <- cumulative(c(1, 1, 1, 6, Inf), a) - cumulative(c(0.5, 0, lowest, 4, 4), a)
    sum(log(c(density(2:3, a), chances)))
  }
}
fit_rows <- function(model, data = rows) suppressWarnings(fit_seeded(model, data))

test_that("LIMIT bounds a censored value from the other side, for each kind of response", {
  normal <- level_model(fixed = c(sigma2 = 1))
  expect_maximum(fit_rows(normal), between(dnorm, pnorm), c(0, 5))
  as_text <- transform(rows, limit = ifelse(is.na(LIMIT), ".", LIMIT), LIMIT = NULL)
  expect_identical(coef(fit_rows(normal, as_text)), coef(fit_rows(normal)))
  expect_maximum(fit_rows(level_model(y ~ dgamma(a, 1))), between(dgamma, pgamma), c(0.1, 5))
  expect_maximum(
    fit_rows(level_model(error = "exponential", fixed = c(sigma2 = 1))),
    between(function(x, a) dlnorm(x, log(a)), function(x, a) plnorm(x, log(a))),
    c(0.1, 5)
  )
  counts <- data.frame(id = 1:3, y = c(2, 4, 3), CENS = c(0, 1, -1), LIMIT = c(NA, 2, 5))
  expect_maximum(
    fit_rows(level_model(y ~ dpois(a)), counts),
    function(a) log(dpois(2, a) * sum(dpois(2:3, a)) * sum(dpois(4:5, a))),
    c(0.1, 9)
  )
  times <- data.frame(id = 1:3, t = c(1, 2, 3), status = c(1, 0, 0), LIMIT = c(NA, 4, NA))
  expect_maximum(
    fit_rows(mixed_model(Surv(t, status) ~ dexp(a), c(a = 1), "log", random = NULL), times),
    function(a) log(dexp(1, a) * diff(pexp(c(2, 4), a)) * exp(-3 * a)),
    c(0.01, 5)
  )
})

test_that("LIMIT goes through the expression on the left, as the response does", {
  expect_maximum(
    fit_rows(level_model(log(y) ~ a, fixed = c(sigma2 = 1))),
    between(function(x, a) dnorm(log(x), a), plnorm),
    c(-2, 5)
  )
  expect_refusal(fit_rows(level_model(y / mean(y) ~ a)), "censoring", "scale of")
})

test_that("with a random effect, intervals give the integral's likelihood", {
  data <- transform(rows, id = c(1, 2, 1, 2, 3, 3, 2))
  fixed <- c(sigma2 = 1, omega2.a = 0.5)
  fit <- fit_rows(mixed_model(y ~ a, c(a = 2), censored = "CENS", fixed = fixed), data)
  subjects <- list(
    function(m) dnorm(2, m) * (pnorm(1, m) - pnorm(0.5, m)),
    function(m) dnorm(3, m) * (pnorm(1, m) - pnorm(0, m)) * pnorm(m, 4),
    function(m) pnorm(1, m) * (pnorm(6, m) - pnorm(4, m))
  )
  marginal <- function(given) {
    integrate(function(m) given(m) * dnorm(m, coef(fit), sqrt(0.5)), -9, 12, rel.tol = 1e-9)$value
  }
  expect_lt(abs(logLik(fit) - sum(log(sapply(subjects, marginal)))), 1e-3)
  expect_length(predict(fit, transform(data, LIMIT = 99)), 7)
  expect_false(anyNA(simulate(fit, seed = 1)))
})

test_that("a LIMIT that is on the wrong side, or bounds nothing, is named", {
  model <- level_model()
  expect_refusal(fit_rows(model, transform(rows, LIMIT = 1)), "censoring", "no interval.*rows 3")
  expect_message(fit_rows(model, transform(rows[1:5, ], LIMIT = 0)), "censored values only")
  dosed <- data.frame(id = 1, TIME = 0:3, AMT = c(9, 0, 0, 0), y = c(NA, 1, 0.8, 0.7), LIMIT = 0)
  fit <- with_warnings(fit_seeded(bolus_model(), dosed))
  expect_match(warned(fit)$unused_column$message, "LIMIT")
})

test_that("simulated responses are censored to the data's intervals", {
  data <- data.frame(id = 1:4, y = c(1, 2, 2, 2), CENS = c(1, 0, 0, 0), LIMIT = c(0, NA, NA, NA))
  problem <- bind_data(level_model(), data, "id")
  records <- with_responses(problem, c(3, 0.5, -2, 1.5), censoring_limits(problem, NULL))$records
  expect_identical(records$response, c(3, 1, 0, 1.5))
  expect_identical(records$censoring, c(0, 1, 1, 0))
  expect_identical(records$limit, c(Inf, 0, Inf, Inf))
})

test_that("the expected information is that of censoring to the interval", {
  found <- expected_fim(
    level_model(fixed = c(sigma2 = 1)),
    data.frame(LIMIT = 1),
    c(a = 2),
    censoring = list(lower = 2.5),
    precision = 0.001,
    control = saem_control(seed = 1)
  )
  below <- dnorm(-1)^2 / pnorm(-1)
  inside <- (dnorm(-1) - dnorm(0.5))^2 / (pnorm(0.5) - pnorm(-1))
  above <- 0.5 * dnorm(0.5) + pnorm(-0.5)
  expect_lt(abs(found$FIM[[1]] - (below + inside + above)), 4 * found$FIM_error[[1]])
  expect_within(found$FIM[[1]], below + inside + above, 0.05)
})
