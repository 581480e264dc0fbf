# The likelihood cannot tell some signs. Results are checked by evaluating it at the signs reported.

arms <- transform(orthodont, n = 1 + as.integer(factor(id)) %% 4)
weighted <- function(s, ...) {
  mixed_model(y ~ dnorm(a + b * age, abs(s) / sqrt(n)), c(a = 15, b = 1, s = s), random = "a", ...)
}

# The core's result from one start, reported with the signs of another.
turned_fit <- function(model, data, start, signs) {
  problem <- bind_data(model, data, "id")
  control <- saem_control(seed = 1)
  result <- fit_problem(problem, start, control)
  wanted <- replace(stats::setNames(result$theta, problem$parameters$term), names(signs), signs)
  new_mixed_fit(problem, with_signs_of(result, problem, wanted), "id", control)
}

expect_same_as_at_estimates <- function(fit) {
  direct <- mixed_fit_at(fit$model, fit$data, "id", coef(fit))
  expect_equal(c(logLik(fit)), c(logLik(direct)), tolerance = 1e-4)
  expect_same_information(fit$information$observed, direct$information$observed, 0.01)
  expect_same_information(fit$covariance$sandwich, direct$covariance$sandwich, 0.02)
  expect_equal(fit$scores, direct$scores, tolerance = 0.01)
  expect_equal(fit$effects, direct$effects, tolerance = 0.01)
  expect_equal(fit[["nested_effects"]], direct[["nested_effects"]], tolerance = 0.01)
}

test_that("a standard deviation keeps the sign of its start", {
  positive <- fit_seeded(weighted(2, transform = c(s = "log")), arms)
  for (start in c(-200, -0.01, 0.01, 200)) {
    fit <- fit_seeded(weighted(start), arms)
    signs <- c(1, 1, sign(start), 1)
    expect_equal(coef(fit), signs * coef(positive), tolerance = 1e-3)
    expect_same_information(fim(fit), fim(positive) * tcrossprod(signs), 0.005)
    expect_identical(nrow(maxima(fit)), 1L)
    expect_identical(sign(utils::tail(fit$saem$trace$estimate[, "s"], 1)), sign(start))
  }
  expect_same_as_at_estimates(turned_fit(weighted(2), arms, numeric(), c(s = -1)))
})

test_that("random effects, their covariances and coefficients change sign with their parameter", {
  model <- mixed_model(
    y ~ a + abs(b) * age,
    c(a = 15, b = 1),
    random = list(c("a", "b")),
    covariates = list(b = ~wt)
  )
  rows <- transform(orthodont, y = y + 2 * age, wt = sin(as.integer(factor(id))))
  fit <- turned_fit(model, rows, numeric(), c(b = -1))
  expect_lt(coef(fit)[["b"]], 0)
  expect_same_as_at_estimates(fit)

  scaled <- function() {
    ini({
      a <- 15
      b <- 1
      s <- 1
      r <- 1
      noise <- 1
      eta ~ fix(1)
      kappa ~ fix(1) | half
    })
    model({
      f <- a + b * age + s * eta + r * kappa
      f ~ add(noise)
    })
  }
  rows <- transform(orthodont, half = age > 10, DV = y + sin(as.integer(factor(id)) * (age > 10)))
  fit <- turned_fit(as_mixed_model(scaled), rows, numeric(), c(s = -1, r = -1))
  expect_true(all(coef(fit)[c("s", "r")] < 0))
  expect_same_as_at_estimates(fit)
})

test_that("only a symmetry of the likelihood changes a sign", {
  signs_from <- function(right, theta, ...) {
    start <- stats::setNames(rep(1, length(theta)), names(theta))
    model <- mixed_model(eval(call("~", quote(y), right)), start, random = NULL, ...)
    problem <- bind_data(model, orthodont, "id")
    whole <- c(theta, sigma2 = 1)[problem$parameters$term]
    theta * symmetric_signs(problem, whole, abs(whole), 1)[seq_along(theta)]
  }
  expect_equal(signs_from(quote(a + b * age), c(a = -1, b = -2)), c(a = -1, b = -2))
  expect_equal(signs_from(quote(a^2 + b^3 * age), c(a = -1, b = -2)), c(a = 1, b = -2))
  expect_equal(signs_from(quote(a * a + cos(b * age)), c(a = -1, b = -2)), c(a = 1, b = 2))
  expect_equal(signs_from(quote(a * sin(b * age)), c(a = -1, b = -2)), c(a = 1, b = 2))
  expect_equal(signs_from(quote(abs(a + b * age)), c(a = 1, b = -2)), c(a = -1, b = 2))
  expect_equal(signs_from(quote(abs(a + age)), c(a = -1)), c(a = -1))
  expect_equal(signs_from(quote(ifelse(age > 9, a, 0)^2), c(a = -1)), c(a = 1))
  expect_equal(signs_from(quote(ifelse(a > 0, 1, 2) * a^2), c(a = -1)), c(a = -1))
  expect_equal(signs_from(quote(dnorm(a, abs(a))), c(a = -1)), c(a = -1))
  expect_equal(signs_from(quote(a^2), c(a = -3), upper = c(a = 2)), c(a = -3))
  by_age <- quote(abs(a * (age > 9) + b * (age <= 9)))
  expect_equal(signs_from(by_age, c(a = -1, b = 2)), c(a = 1, b = 2))
  expect_equal(signs_from(quote(ifelse(age > 9, a, b)^2), c(a = 1, b = -2)), c(a = 1, b = 2))
  both <- c(a = -3, b = 1)
  expect_equal(signs_from(quote(abs(a + b * age)), both, fixed = c(b = 1)), both)
})

test_that("each class's sign is its own", {
  model <- weighted(1, classes = latent_classes(2, c("a", "s")))
  problem <- bind_data(model, arms, "id")
  theta <- c(a.1 = 15, a.2 = 20, b = 1, s.1 = 2, s.2 = -3, omega2.a = 1, alpha1 = 0.5)
  expect_identical(problem$parameters$term, names(theta))
  expect_equal(theta * symmetric_signs(problem, theta, abs(theta), 1)[1:7], abs(theta))
})

test_that("intervals, draws, profiles and replicates stay on the estimate's side of zero", {
  model <- mixed_model(
    y ~ a + s * z,
    c(a = 0, s = 1, z = 0),
    random = "z",
    fixed = c(z = 0, omega2.z = 1)
  )
  rows <- data.frame(
    id = rep(1:12, each = 2),
    y = c(-1, 1) + rep(1.2 * qnorm(ppoints(12)), each = 2)
  )
  fit <- fit_seeded(model, rows)
  expect_lt(coef(fit)[["s"]], 1.96 * se(fit)[["s"]])
  expect_identical(quietly(derived(fit, s, type = "observed"))$conf.low, 0)
  expect_identical(confint(fit, "s", method = "profile")[[1]], 0)
  expect_gt(min(attr(quietly(simulate(fit, 100, 1, uncertainty = TRUE)), "theta")[, "s"]), 0)
  replicates <- quietly(bootstrap_fit(fit, 20, control = saem_control(seed = 1)))
  expect_gte(min(replicates$estimates[, "s"], na.rm = TRUE), 0)
})
