# Binomial counts vary less than Poisson ones, so neither extra zeros nor extra spread can help.
design <- repeated(data.frame(x = seq(-1, 1, length.out = 6)), 60)
linear <- c(a = 0, b = 0)
counts <- simulated(
  mixed_model(y ~ dbinom(5, plogis(a + b * x)), linear, random = "a"),
  design,
  c(a = 0, b = 0.3, omega2.a = 1)
)
poisson <- fit_seeded(mixed_model(y ~ dpois(exp(a + b * x)), linear, random = "a"), counts)

test_that("a parameter at an edge is named once, and the others are those of the limit", {
  inflated <- y ~ log_density(log(p * (y == 0) + (1 - p) * dpois(y, exp(a + b * x))))
  reversed <- y ~ log_density(log((1 - p) * (y == 0) + p * dpois(y, exp(a + b * x))))
  cases <- list(
    list(inflated, "logit", "`p` is in effect zero"),
    list(inflated, "probit", "`p` is in effect zero"),
    list(reversed, "logit", "`p` is in effect one"),
    list(y ~ dnbinom(mu = exp(a + b * x), size = p), "log", "`p` is in effect infinite"),
    list(y ~ dnbinom(mu = exp(a + b * x), size = 1 / p), "identity", "`p` is in effect zero")
  )
  for (case in cases) {
    model <- mixed_model(case[[1]], c(linear, p = 0.4), c(p = case[[2]]), random = "a")
    fit <- with_warnings(fit_seeded(model, counts))
    expect_length(warned(fit), 1)
    expect_match(conditionMessage(warned(fit)[[1]]), case[[3]])
    expect_identical(se(fit)[["p"]], NA_real_)
    expect_same_maximum(fit, poisson)
    expect_errors_within(poisson, se(fit, "score")[names(coef(poisson))], 1e-4, "score")
  }
})

test_that("a correlation of one is reached in a block with a fixed entry", {
  single <- function(...) {
    start <- c(a = 0, b = 0, u = 0, s = 1, r = 1)
    mixed_model(y ~ a + b * x + u * (s + r * x), start, random = "u", ...)
  }
  standard <- c(u = 0, omega2.u = 1)
  data <- simulated(single(), design, c(a = 1, b = 0.5, s = 0.5, r = 0.8, standard, sigma2 = 0.5))
  limit <- fit_seeded(single(fixed = c(standard, r = sqrt(0.1))), data)
  model <- mixed_model(y ~ a + b * x, linear, random = list(c("a", "b")), fixed = c(omega2.b = 0.1))
  fit <- with_warnings(fit_seeded(model, data))
  expect_named(warned(fit), "boundary")
  expect_same_maximum(fit, limit, c("a", "b", "sigma2"))
  expect_within(se(fit)[["omega2.a"]], 2 * abs(coef(limit)[["s"]]) * se(limit)[["s"]], 1e-4)
})

test_that("zeros that leave no maximum are refused, with their rows", {
  data <- transform(theoph, conc = conc * (time > 0))
  held <- function(variance) {
    model <- pk_model(error = "combined", fixed = c(sigma2 = variance))
    c(logLik(suppressWarnings(fit_seeded(model, data))))
  }
  expect_true(all(diff(sapply(10^seq(0, -4, by = -0.5), held)) > 0))
  expect_refusal(
    fit_seeded(pk_model(error = "combined"), data),
    "exact_zeros",
    "rows 1 \\(subject 1\\), 12 .*`sigma2`"
  )
})

test_that("a few zeros leave the interior maximum, which is kept", {
  model <- pk_model(error = "combined")
  data <- pk_data(40, model, c(pk_truth, sigma2.prop = 0.01))
  zeros <- data.frame(id = 1:3, dose = 320, time = 0, conc = 0)
  fit <- expect_silent(fit_seeded(model, rbind(data, zeros)))
  without <- fit_seeded(model, data)
  expect_lt(abs(coef(fit)[["sigma2"]] - coef(without)[["sigma2"]]), se(without)[["sigma2"]])
})

test_that("a smooth likelihood that is far from quadratic is not said to have a corner", {
  by_hand <- mixed_model(
    y ~ {
      f <- top * exp(-0.3 * time)
      dnorm(f, abs(sqrt(a^2 + b^2 * f^2)))
    },
    c(top = 10, a = 0.5, b = 0.3),
    c(top = "log"),
    random = "top"
  )
  design <- expand.grid(time = c(0.5, 1, 2, 4, 8), id = 1:25)
  truth <- c(top = 10, a = 0.03, b = 0.1, omega2.top = 0.1)
  for (seed in 1:12) {
    fit <- with_warnings(fit_seeded(by_hand, simulated(by_hand, design, truth, seed = seed)))
    expect_null(warned(fit)$not_smooth)
  }
})
