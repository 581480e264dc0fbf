# Draws and Wald intervals near bounds, against the truncated normal distribution.

drawn <- function(fit, nsim = 2000) {
  attr(quietly(simulate(fit, nsim, 1, newdata = fit$data[1, ], uncertainty = TRUE)), "theta")
}

expect_truncated_normal <- function(fit, term, lower, upper) {
  below <- function(x) pnorm(x, coef(fit)[[term]], se(fit)[[term]])
  shares <- (below(drawn(fit)[, term]) - below(lower)) / (below(upper) - below(lower))
  expect_true(all(shares >= 0 & shares <= 1))
  expect_gt(ks.test(shares, "punif")$p.value, 1e-3)
}

free <- fit_seeded(line_model(covariates = list(a = ~sex)), orthodont)
effect <- coef(free)[["a.sexFemale"]]

test_that("draws of a bounded coefficient are truncated, however narrow its range", {
  for (width in c(0.5, 1e-3)) {
    bounds <- lapply(effect + c(-2, 1) * width, stats::setNames, "a.sexFemale")
    fit <- quietly(update(
      free,
      lower = bounds[[1]],
      upper = bounds[[2]],
      start = c(a.sexFemale = effect)
    ))
    expect_truncated_normal(fit, "a.sexFemale", bounds[[1]], bounds[[2]])
    ends <- quietly(confint(fit, "a.sexFemale", type = "observed"))
    expect_equal(c(ends), unname(unlist(bounds)))
  }
  # The intercept keeps its regression on the coefficient.
  covariance <- quietly(vcov(free, "observed"))
  given <- covariance["a", "a"] - covariance["a", "a.sexFemale"]^2 / se(free)[["a.sexFemale"]]^2
  expect_within(var(drawn(fit)[, "a"]), given, 4 * sqrt(2 / 2000))
})

test_that("variances and covariances keep their bounds", {
  fit <- fit_seeded(
    line_model(
      random = list(c("a", "b")),
      lower = c(sigma2 = 1.6),
      upper = c(omega2.a = 6, cov.a.b = 0)
    ),
    orthodont
  )
  theta <- drawn(fit, 200)
  expect_true(all(theta[, "sigma2"] >= 1.6 & theta[, "omega2.a"] <= 6 & theta[, "cov.a.b"] <= 0))
  expect_true(all(theta[, "cov.a.b"]^2 < theta[, "omega2.a"] * theta[, "omega2.b"]))
})

test_that("an estimate near the limit of its scale is not drawn at the far one", {
  rows <- data.frame(id = 1:20, y = 0.99 + 0.3 * qnorm(ppoints(20)))
  fit <- fit_seeded(mixed_model(y ~ p, c(p = 0.5), "logit", random = NULL), rows)
  expect_truncated_normal(fit, "p", 0, 1)
  ends <- c(0.99 - qnorm(0.975) * se(fit)[["p"]], 1)
  expect_equal(c(quietly(confint(fit, "p", type = "observed"))), ends, tolerance = 1e-4)
  found <- quietly(derived(fit, p, 100 * (1 - p), type = "observed"))
  expect_equal(unlist(found[1, 4:5]), ends, tolerance = 1e-4, ignore_attr = TRUE)
  expect_equal(unlist(found[2, 5:4]), 100 * (1 - ends), tolerance = 1e-3, ignore_attr = TRUE)
  expect_equal(
    quietly(predict(fit, rows[1, 1, drop = FALSE], se.fit = TRUE))$se.fit[[1]],
    se(fit)[["p"]]
  )

  spread <- rep(1.03 * scale(1:12) * sqrt(12 / 11), each = 2)
  fit <- fit_seeded(
    mixed_model(y ~ a, c(a = 0)),
    data.frame(id = rep(1:12, each = 2), y = spread + c(-1, 1))
  )
  expect_lt(coef(fit)[["omega2.a"]], se(fit)[["omega2.a"]] / 5)
  expect_lt(max(drawn(fit)[, "omega2.a"]), 5 * se(fit)[["omega2.a"]])
})

test_that("an estimate on its bound is held there, with a warning", {
  fit <- quietly(update(free, lower = c(a.sexFemale = -1)))
  draws <- with_warnings(simulate(fit, 5, 1, uncertainty = TRUE))
  expect_identical(warned(draws)$boundary$terms, "a.sexFemale")
  expect_identical(attr(draws, "theta")[, "a.sexFemale"], rep(-1, 5))
})

test_that("a derived interval is the range over the confidence region within the bounds", {
  fit <- quietly(update(
    free,
    upper = c(a.sexFemale = effect + 0.3),
    start = c(a.sexFemale = effect)
  ))
  terms <- c("a", "a.sexFemale")
  angles <- seq(0, 2 * pi, length.out = 1e5)
  root <- t(chol(quietly(vcov(fit, "observed"))[terms, terms]))
  rim <- coef(fit)[terms] + qnorm(0.975) * root %*% rbind(cos(angles), sin(angles))
  wanted <- range(colSums(rim)[rim[2, ] <= effect + 0.3])
  found <- quietly(derived(fit, a + a.sexFemale, type = "observed"))
  expect_equal(c(found$conf.low, found$conf.high), wanted, tolerance = 1e-4)
})
