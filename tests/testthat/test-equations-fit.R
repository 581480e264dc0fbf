model <- equations(
  {
    d / dt(x) <- -Vmax * x / (Km + x)
    x
  },
  c(Vmax = 6, Km = 20),
  random = "Vmax",
  error = "proportional"
)
truth <- c(Vmax = 4, Km = 30, omega2.Vmax = 0.1, sigma2.prop = 0.02)
design <- repeated(dosed(c(1, 4, 10, 20, 35, 50)), 25)
study <- simulated(model, design, truth)

test_that("a saturable model has the estimates and standard errors of its implicit solution", {
  # Newton's method on the logarithm of the amount, whose equation is concave.
  amount <- function(time, most, half) {
    step <- function(x, round) {
      x + (100 - exp(x) + half * (log(100) - x) - most * time) / (exp(x) + half)
    }
    exp(Reduce(step, 1:25, log(100)))
  }
  log_density <- function(row, theta, eta) {
    mean <- amount(row$TIME, theta[["Vmax"]] * exp(eta[, 1]), theta[["Km"]])
    dnorm(row$y, mean, sqrt(theta[["sigma2.prop"]]) * mean, log = TRUE)
  }
  covariance <- function(theta) matrix(theta[["omega2.Vmax"]])
  fit <- expect_silent(fit_seeded(model, study))
  expect_reference(fit, grid_likelihood(study[study$AMT == 0, ], log_density, covariance, 1201))
  expect_lt(fit$diagnosis$evaluations, 1.5e5)
})

test_that("the solver's error follows `precision`, and is part of the error reported", {
  fits <- lapply(c(0.1, 1e-5), function(precision) fit_seeded(model, study, precision = precision))
  expect_lt(fits[[2]]$diagnosis$standard_error_error, 1e-5)
  expect_same_maximum(fits[[1]], fits[[2]])
  # Without random effects there is no other error.
  pooled <- lapply(c(0.1, 1e-5), function(precision) {
    fit_seeded(update(model, random = NULL, error = "constant"), study, precision = precision)
  })
  errors <- sapply(pooled, function(fit) fit$diagnosis$log_likelihood_error)
  expect_gt(errors[[1]], 100 * errors[[2]])
  expect_same_maximum(pooled[[1]], pooled[[2]])
})

test_that("each path gives the fit of the closed form, with a lag that has no random effect", {
  start <- c(ka = 1.2, V = 10, Cl = 1.5, lag = 0.3)
  arguments <- list(start, "log", c("V", "Cl"))
  closed <- do.call(mixed_model, c(y ~ pk_conc(V, Cl, ka, lag = lag), arguments))
  rows <- repeated(dosed(c(0.7, 1, 2, 4, 8, 12.2, 13, 24), II = 12, ADDL = 1), 30)
  data <- simulated(closed, rows, c(start, omega2.V = 0.1, omega2.Cl = 0.1, sigma2 = 0.1))
  wanted <- fit_seeded(closed, data)
  for (factor in alist(1, 1e13 / (1e13 + central))) {
    block <- bquote({
      d / dt(depot) <- -ka * depot
      d / dt(central) <- ka * depot - Cl / V * central * .(factor)
      alag(depot) <- lag
      central / V
    })
    model <- do.call(mixed_model, c(eval(call("~", quote(y), block)), arguments))
    expect_same_maximum(fit_seeded(model, data), wanted)
  }
})

test_that("a fit with equations works with every verb, saved or not, on any number of threads", {
  fit <- fit_seeded(model, study, threads = 2)
  expect_identical(coef(fit_seeded(model, study, threads = 1)), coef(fit))
  saved <- unserialize(serialize(fit, NULL))
  expect_identical(predict(saved), predict(fit))
  expect_equal(na.omit(predict(fit, study)), predict(fit), ignore_attr = TRUE)
  expect_gt(cor(rowMeans(simulate(fit, 50, seed = 1)), predict(fit, level = "population")), 0.99)
  expect_same_maximum(update(saved), fit)
  curves <- plot(fit, type = "individual", subjects = 1)$data
  expect_equal(range(curves$x), c(0, 50))
  control <- saem_control(seed = 1)
  expected <- expected_fim(model, design[1:7, -1], coef(fit), 25, control = control)
  # The observed information of 25 subjects scatters about the expected by some tenths.
  expect_within(sqrt(diag(expected$inv_FIM)), se(fit), 0.3)
  studied <- fim_study(model, design, "id", truth, replicates = 4, control = control)
  expect_s3_class(studied, "latentfim_study")
})

test_that("a warning names the subject whose likely values have no solution", {
  growth <- equations(
    {
      d / dt(x) <- k * x^2
      x(0) <- 1
      1 - 1 / x
    },
    c(k = 0.1),
    fixed = c(sigma2 = 0.04)
  )
  # The prediction is k t, but x is infinite from where that is one.
  data <- data.frame(id = 1:8, TIME = 5, y = c(0.2, 0.3, 0.5, 0.4, 0.95, 0.15, 0.7, 0.35))
  fit <- with_warnings(fit_seeded(growth, data, precision = 0.05))
  expect_match(
    conditionMessage(warned(fit)$unsolved),
    "for subject . .* without bound .* at time 4"
  )
  expect_true("5" %in% fit$diagnosis$unsolved$id)
  expect_warning(
    predict(fit, data.frame(TIME = 100), "population"),
    class = "latentfim_warning_unsolved"
  )
})

test_that("a threshold on a state is not passed over in silence", {
  threshold <- equations(
    {
      d / dt(x) <- -ifelse(x > level, 3 * k, k) * x
      x
    },
    c(k = 0.05, level = 40),
    random = "k"
  )
  rows <- repeated(dosed(c(1, 3, 6, 10, 20)), 12)
  data <- simulated(threshold, rows, c(threshold$start, omega2.k = 0.05, sigma2 = 4))
  fit <- with_warnings(fit_seeded(threshold, data, precision = 0.05))
  expect_identical(warned(fit)$not_smooth$terms, "level")
})
