test_that("random effects and errors have the model's covariance", {
  theta <- c(a = 1, b = 2, omega2.a = 4, omega2.b = 1, cov.a.b = -1, sigma2 = 0.5)
  draws <- t(simulate(
    line_model(random = list(c("a", "b"))),
    20000,
    1,
    data.frame(id = c(1, 1, 2), age = c(0, 2, 2)),
    "id",
    theta
  ))
  wanted <- rbind(c(4.5, 2, 0), c(2, 4.5, 0), c(0, 0, 4.5))
  expect_lt(max(abs(colMeans(draws) - c(1, 5, 5))), 4 * sqrt(4.5 / 20000))
  expect_lt(max(abs(cov(draws) - wanted)), 4 * 4.5 * sqrt(2 / 20000))
})

test_that("every family draws from R's distribution", {
  calls <- alist(
    dpois(a),
    dbinom(9, a / 10),
    dnbinom(a, mu = 4),
    dnbinom(2, a / 10),
    dnorm(a, 2),
    dlnorm(a, 0.5),
    dgamma(a, 2),
    dgamma(0.5, scale = a),
    dexp(a),
    dweibull(a, 2),
    dt(a),
    dt(5, a)
  )
  for (call in calls) {
    model <- mixed_model(eval(call("~", quote(y), call)), c(a = 3), random = NULL)
    y <- simulated(model, data.frame(id = 1:20000), c(a = 3))$y
    cumulative <- as.call(c(as.name(sub("^d", "p", call[[1]])), quote(y), as.list(call)[-1]))
    # The Kolmogorov-Smirnov bound that chance passes once in 10,000 times.
    expect_lt(
      max(abs(ecdf(y)(y) - suppressWarnings(eval(cumulative, list(y = y, a = 3))))),
      2.23 / sqrt(20000),
      label = deparse(call)
    )
    expect_lt(abs(model_values(model, data.frame(id = 1)) - mean(y)), 4 * sd(y) / sqrt(20000))
  }
})

test_that("simulate() follows the conventions of stats", {
  fit <- fit_seeded(line_model(), orthodont)
  set.seed(5)
  before <- .Random.seed
  draws <- simulate(fit, 2, seed = 1)
  expect_identical(.Random.seed, before)
  expect_identical(dimnames(draws), list(rownames(orthodont), c("sim_1", "sim_2")))
  expect_identical(draws, simulate(fit, 2, seed = 1))
  expect_identical(attr(simulate(fit), "seed"), before)
  mixture <- simulate(fit_mixture(mixture_model("gaussian", 2), faithful$waiting), 100, seed = 1)
  expect_lt(
    abs(mean(unlist(mixture)) - mean(faithful$waiting)),
    4 * sd(faithful$waiting) / sqrt(27200)
  )
})
