# Coefficients that a formula writes beside the subjects' parameters, rather than in `covariates`.

with_traits <- function(rows) {
  spread <- qnorm(ppoints(max(rows$id)))[rows$id]
  cbind(rows, wt = 70 * exp(0.25 * spread), sex = rows$id %% 2, x = 1 + sin(7 * rows$id))
}

# A fit of `curve`, in which A has a random effect, has the information of a grid in plain R.
expect_decay <- function(curve, truth, transform) {
  model <- mixed_model(eval(call("~", quote(y), curve)), truth, transform, random = "A")
  design <- with_traits(repeated(data.frame(t = c(0, 1, 3, 6)), 30))
  is_log <- transform[["A"]] == "log"
  data <- simulated(model, design, c(truth, omega2.A = if (is_log) 0.1 else 4, sigma2 = 1))
  log_density <- function(row, theta, eta) {
    own <- if (is_log) theta[["A"]] * exp(eta) else theta[["A"]] + eta
    mean <- eval(curve, modifyList(c(row, as.list(theta)), list(A = c(own))))
    dnorm(row$y, mean, sqrt(theta[["sigma2"]]), log = TRUE)
  }
  variance <- function(theta) matrix(theta[["omega2.A"]])
  expect_reference(fit_seeded(model, data), grid_likelihood(data, log_density, variance, 301))
}

test_that("coefficients have exact information wherever they stand beside a random effect", {
  truth <- c(A = 10, k = 0.3, b = 0.75, c = 0.4)
  scales <- c(A = "log", k = "log", b = "identity", c = "identity")
  curves <- expression(
    A * (wt / 70)^b * (1 + c * sex) * exp(-k * t),
    exp(-k * t) / (1 + c * x * (wt / 70)^b) * A,
    exp(log(A) - b * sex + c * x - k * t),
    # Beside a parameter without a random effect, and beside two parameters at once.
    A * (wt / 70)^b * exp(-k * exp(c * x) * t),
    A * (wt / 70)^b * exp(-k / (wt / 70)^b * t) + c,
    # None of these is an offset to log(A) alone.
    A * (wt / 70)^b * exp(-k * t) + c * A,
    (A + b * x) * exp(-k * t) * (1 + c * t),
    A * (wt / 70)^b * exp(-k * t) + c * (wt / 70)^b,
    # This factor is negative in some subjects.
    A * (b - 2 * c * x) / b * exp(-k * t) + b
  )
  for (curve in curves) {
    expect_decay(curve, truth, scales)
  }
  additive <- quote((A + b * x - c^2 * sex) * exp(-k * t))
  expect_decay(additive, replace(truth, "c", 1.5), replace(scales, "A", "identity"))
})

test_that("a coefficient in the formula gives the fit that `covariates` gives", {
  expect_alike <- function(theta, ...) {
    listed <- pk_model(covariates = list(Cl = ~x), ...)
    data <- simulated(pk_model(covariates = list(Cl = ~sex)), design, theta, "conc")
    formula <- do.call(substitute, list(oral, list(Cl = quote(Cl * exp(Cl.x * x)))))
    scales <- c(ka = "log", V = "log", Cl = "log", Cl.x = "identity")
    written <- mixed_model(eval(formula), c(pk_start, Cl.x = 0), scales, ...)
    expect_same_maximum(fit_seeded(written, data), fit_seeded(listed, data))
  }
  design <- with_traits(pk_design(60))
  # The mirror image is a little higher here, and neither fit may leave the side of its start.
  expect_alike(
    c(replace(pk_truth, "omega2.Cl", 0.004), Cl.sex = 0),
    random = list("ka", c("V", "Cl"))
  )
  expect_alike(
    c(replace(pk_truth, "omega2.Cl", 0.05), Cl.sex = -1.5),
    random = names(pk_start),
    classes = latent_classes(2, "Cl")
  )
  design$x <- design$x + 20
  expect_alike(c(pk_truth, Cl.sex = 0), random = names(pk_start))
})

# A study with three random effects, which a grid integrates, and the same joined to one with two
# more, which takes sampling. They share no parameter, so their results must agree.
expect_joined <- function(curve, coefficients, states = NULL) {
  first <- small_studies[[1]]
  second <- small_studies[[3]]
  model_of <- function(value, random) {
    formula <- eval(call("~", quote(y), as.call(c(quote(`{`), states, value))))
    scales <- rep(c("log", "identity"), c(length(random), length(coefficients)))
    start <- c(random, coefficients)
    scales <- setNames(scales, names(start))
    mixed_model(formula, start, scales, random = names(random), fixed = c(sigma2 = 0.1))
  }
  random <- c(first$truth, second$truth)
  model <- model_of(bquote(ifelse(study == 1, .(curve), .(second$curve))), random)
  rows <- rbind(data.frame(study = 1, t = first$t), data.frame(study = 2, t = second$t))
  design <- with_traits(repeated(rows[order(rows$t), ], 40))
  variances <- setNames(rep(0.1, 5), paste0("omega2.", names(random)))
  data <- simulated(model, transform(design, TIME = t), c(model$start, variances))
  alone <- fit_seeded(model_of(curve, first$truth), data[data$study == 1, ], precision = 2e-4)
  terms <- names(coef(alone))
  for (seed in 1:2) {
    fit <- testthat::expect_silent(fit_seeded(model, data, seed = seed, start = 1.3 * model$start))
    testthat::expect_identical(unique(fit$diagnosis$rules), "importance sampling")
    testthat::expect_lt(fit$diagnosis$standard_error_error, 0.004)
    expect_within(se(fit)[terms], se(alone), allowed_error("standard_error_error", fit) + 8e-4)
    distances <- (coef(fit)[terms] - coef(alone)) / se(alone)
    testthat::expect_lt(max(abs(distances)), allowed_error("estimate_error", fit) + 1e-3)
  }
}

with_clearance <- function(clearance) {
  do.call(substitute, list(small_studies[[1]]$curve, list(Cl = clearance)))
}

test_that("sampling is as accurate for coefficients in the formula as for the others", {
  expect_joined(with_clearance(quote(Cl * (wt / 70)^b * (1 + c * sex))), c(b = 0.75, c = 0.4))
  expect_joined(with_clearance(quote(Cl + b * x)), c(b = 0.5))
  expect_joined(with_clearance(quote(Cl * exp(b * (x + t / 100)))), c(b = 0.3))
})

test_that("so it is in differential equations", {
  states <- expression(
    depot(0) <- 100,
    d / dt(depot) <- -ka * depot,
    d / dt(body) <- ka * depot - (Cl + b * x) * body / V / (1 + body / 200)
  )
  expect_joined(quote(body / V), c(b = 0.5), as.list(states))
})
