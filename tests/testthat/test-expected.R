seeded <- saem_control(seed = 1)

test_that("the one-way model has its textbook information", {
  expected <- expected_fim(
    mixed_model(y ~ beta, c(beta = 3)),
    data.frame(j = 1:12),
    c(beta = 3, omega2.beta = 2, sigma2 = 5),
    10
  )
  total <- 5 + 12 * 2
  wanted <- 10 *
    rbind(
      c(12 / total, 0, 0),
      c(0, 144, 12) / (2 * total^2),
      c(0, 12 / total^2, 11 / 25 + 1 / total^2) / 2
    )
  expect_equal(unname(expected$FIM), wanted, tolerance = 1e-12)
  expect_true(expected$exact)
  expect_equal(expected$RSE, 100 * sqrt(diag(solve(expected$FIM))) / c(3, 2, 5))
  expect_equal(expected$det_norm_FIM, det(wanted)^(1 / 3))
  expect_identical(expected$RSE_inf, expected$RSE_sup)
})

test_that("simulation agrees with the closed form, over arms that differ in a covariate", {
  mean <- quote(a + b * (1 - exp(-k * time)))
  build <- function(right, start) {
    mixed_model(
      eval(call("~", quote(y), right)),
      start,
      c(k = "log"),
      random = list(c("a", "b")),
      covariates = list(b = ~arm, k = ~arm)
    )
  }
  arms <- list(
    data.frame(time = c(0, 1, 2, 6), arm = "A"),
    data.frame(time = c(0, 0.5, 1, 3, 8), arm = "B")
  )
  theta <- c(
    a = 5,
    b = 4,
    k = 0.7,
    b.armB = 1,
    k.armB = 0.2,
    omega2.a = 1,
    omega2.b = 2,
    cov.a.b = 0.4
  )
  exact <- expected_fim(build(mean, theta[1:3]), arms, c(theta, sigma2 = 0.2), c(30, 20))
  hidden <- build(bquote(dnorm(.(mean), sqrt(v))), c(theta[1:3], v = 1))
  simulated <- expected_fim(hidden, arms, c(theta, v = 0.2), c(30, 20), control = seeded)
  order <- c(1:3, 5:9, 4)
  expect_true(exact$exact && !simulated$exact)
  # Of 45 entries, hardly any should be 4 Monte Carlo errors away.
  expect_lt(
    max(abs(simulated$FIM[order, order] - exact$FIM) / simulated$FIM_error[order, order]),
    4
  )
  expect_lt(
    max(abs(log(simulated$RSE[order] / exact$RSE)) / log(simulated$RSE_sup / simulated$RSE)[order]),
    2
  )
  expect_output(print(simulated), "Monte Carlo interval")
  expect_no_error(ggplot2::ggplot_build(plot(simulated)))
})

test_that("a binary design agrees with the sum over its outcomes", {
  skip_if_not_installed("numDeriv")
  theta <- c(a = -0.5, b = 0.6, omega2.a = 2)
  outcomes <- data.frame(id = rep(1:8, each = 3), x = 0:2, y = c(t(expand.grid(0:1, 0:1, 0:1))))
  likelihood <- grid_likelihood(
    outcomes,
    function(row, theta, eta) {
      dbinom(row$y, 1, plogis(theta[["a"]] + eta[, 1] + theta[["b"]] * row$x), log = TRUE)
    },
    function(theta) matrix(theta[["omega2.a"]])
  )
  wanted <- crossprod(
    reference_information(likelihood, theta)$scores * sqrt(exp(likelihood(theta)))
  )
  model <- mixed_model(y ~ dbinom(1, plogis(a + b * x)), theta[1:2], random = "a")
  found <- expected_fim(model, data.frame(x = 0:2), theta, control = seeded)
  expect_lt(max(abs(found$FIM - wanted) / found$FIM_error), 4)
  expect_same_information(found$FIM, wanted, 0.05)
})

test_that("censoring takes away the information that it should", {
  model <- mixed_model(Surv(time, status) ~ dexp(rate), c(rate = 1), random = NULL)
  # An exponential time gives P(event) / rate^2.
  wanted <- pexp(3, 0.2) / 0.2^2
  by_argument <- expected_fim(
    model,
    data.frame(end = 3),
    c(rate = 0.2),
    censoring = list(upper = "end"),
    control = seeded
  )
  by_times <- expected_fim(model, data.frame(time = 3), c(rate = 0.2), control = seeded)
  expect_lt(abs(by_argument$FIM - wanted), 4 * by_argument$FIM_error)
  expect_within(by_argument$FIM, wanted, 0.05)
  expect_identical(by_times$FIM, by_argument$FIM)
  expect_refusal(
    expected_fim(model, data.frame(end = 3), c(rate = 0.2)),
    "censoring",
    "`censoring = "
  )
})

test_that("a mixture's is the sum or integral of its scores' products", {
  skip_if_not_installed("numDeriv")
  by_rule <- function(density, theta, step) {
    crossprod(
      numDeriv::jacobian(function(theta) log(density(theta)), theta) * sqrt(step * density(theta))
    )
  }
  theta <- c(lambda1 = 2, lambda2 = 9, alpha1 = 0.3)
  wanted <- by_rule(function(p) p[3] * dpois(0:70, p[1]) + (1 - p[3]) * dpois(0:70, p[2]), theta, 1)
  expect_same_information(
    expected_fim(mixture_model("poisson", 2), theta = theta)$FIM,
    wanted,
    1e-8
  )
  theta <- c(mu1 = 1, mu2 = 3, sigma2.1 = 0.04, sigma2.2 = 2, alpha1 = 0.6)
  y <- seq(-12, 18, 0.01)
  wanted <- by_rule(
    function(p) p[5] * dnorm(y, p[1], sqrt(p[3])) + (1 - p[5]) * dnorm(y, p[2], sqrt(p[4])),
    theta,
    0.01
  )
  expect_same_information(
    expected_fim(mixture_model("gaussian", 2), theta = theta, n_subjects = 7)$FIM,
    7 * wanted,
    1e-8
  )
})

test_that("a design that cannot identify a parameter says so", {
  expect_warning(
    expected <- expected_fim(
      line_model(),
      data.frame(age = c(2, 2)),
      c(a = 1, b = 1, omega2.a = 1, sigma2 = 1)
    ),
    "`a` and `b`",
    class = "latentfim_warning_unidentified"
  )
  expect_identical(expected$det_norm_FIM, 0)
  expect_refusal(
    expected_fim(
      line_model(),
      list(orthodont, orthodont),
      c(a = 1, b = 1, omega2.a = 1, sigma2 = 1),
      1:3
    ),
    "argument",
    "n_subjects"
  )
})

test_that("a nonlinear design agrees with a long plain simulation, within the errors of both", {
  model <- pk_model(error = "proportional")
  theta <- c(ka = 1, V = 8, Cl = 0.15, omega2.ka = 0.6, omega2.V = 0.02, omega2.Cl = 0.07)
  theta <- c(theta, sigma2.prop = 0.01)
  design <- data.frame(dose = 70, time = c(0.5, 1, 2, 6, 24, 36, 72, 120))
  found <- expected_fim(model, design, theta, control = saem_control(seed = 1))
  expect_lte(found$n_simulated, 4096)
  data <- simulated(model, repeated(design, 8000), theta, "conc")
  scores <- mixed_fit_at(model, data, "id", theta)$scores
  error <- apply(scores^2, 2, sd) / sqrt(nrow(scores))
  allowed <- 4 * sqrt(error^2 + diag(found$FIM_error)^2)
  expect_lt(max(abs(diag(found$FIM) - colMeans(scores^2)) / allowed), 1)
})
