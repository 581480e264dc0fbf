# Two compartments, as a closed form and as equations that only a solver can take.
start <- c(ka = 1.2, V = 10, Cl = 1.5, Q = 2, V2 = 25)
block <- quote({
  d / dt(depot) <- -ka * depot
  d / dt(central) <- ka * depot - (Cl * 1e13 / (1e13 + central) + Q) / V * central + Q / V2 * outer
  d / dt(outer) <- Q / V * central - Q / V2 * outer
  central / V
})
rows <- repeated(dosed(c(0.3, 0.7, 1.5, 3, 5, 8, 14, 24, 40)), 30)

both_ways <- function(random, ...) {
  closed <- y ~ pk_conc(V, Cl, ka, Q = Q, V2 = V2)
  formulas <- list(closed = closed, solved = eval(bquote(y ~ .(block))))
  lapply(formulas, mixed_model, start, "log", random, error = "proportional", ...)
}

study_of <- function(random) {
  variances <- setNames(rep(0.1, length(random)), paste0("omega2.", random))
  simulated(both_ways(random)$closed, rows, c(start, variances, sigma2.prop = 0.01))
}

test_that("an interpolated solver gives the fit of the closed form, for a fraction of the solves", {
  # On a lattice with two parameters that have no random effect, and by sampling.
  for (random in list(c("ka", "V", "Cl"), names(start))) {
    fits <- lapply(both_ways(random), fit_seeded, study_of(random))
    expect_same_maximum(fits$solved, fits$closed)
    expect_lt(fits$solved$diagnosis$standard_error_error, 0.008)
    # The closed form takes an evaluation for every node of every pass.
    work <- function(fit) with(optimisation_log(fit), diff(range(evaluations[stage != "start"])))
    expect_lt(work(fits$solved), 0.5 * work(fits$closed))
  }
})

test_that("random effects that move no state, or only some, are interpolated too", {
  solved <- y ~ {
    d / dt(x) <- -k * x * 1e13 / (1e13 + x)
    x / V + base
  }
  formulas <- list(closed = y ~ pk_conc(1, k) / V + base, solved = solved)
  truth <- c(k = 0.1, V = 10, base = 1)
  for (random in list("V", c("V", "base"), c("k", "V", "base"))) {
    models <- lapply(formulas, mixed_model, truth, "log", random, error = "proportional")
    variances <- setNames(rep(0.1, length(random)), paste0("omega2.", random))
    data <- simulated(models$closed, rows, c(truth, variances, sigma2.prop = 0.01))
    expect_same_maximum(fit_seeded(models$solved, data), fit_seeded(models$closed, data))
  }
})

test_that("an interpolated solver reaches a finer `precision`", {
  random <- c("ka", "V", "Cl")
  fits <- lapply(both_ways(random), fit_seeded, study_of(random), precision = 1e-4)
  expect_lt(fits$solved$diagnosis$standard_error_error, 2e-4)
  expect_same_maximum(fits$solved, fits$closed)
})

test_that("an interpolated solver works with censoring, covariates and classes", {
  random <- c("ka", "V", "Cl")
  data <- transform(study_of(random), wt = sin(id), low = y < 0.3, y = pmax(y, 0.3))
  features <- list(
    list(censored = "low"),
    list(covariates = list(Cl = ~wt, Q = ~wt)),
    list(classes = latent_classes(2, "Cl"))
  )
  for (feature in features) {
    own <- if (is.null(feature$classes)) data else transform(data, AMT = AMT * (1 + 3 * (id %% 2)))
    fits <- lapply(do.call(both_ways, c(list(random), feature)), fit_seeded, own)
    expect_same_maximum(fits$solved, fits$closed)
  }
})

test_that("an interpolated solver gives one result on any number of threads", {
  random <- c("ka", "V", "Cl")
  model <- both_ways(random)$solved
  fit_on <- function(threads) fit_seeded(model, study_of(random), threads = threads)
  expect_identical(numbers_of(fit_on(1)), numbers_of(fit_on(2)))
})

test_that("a ridge that the solver cannot resolve is named, and the rest keep their errors", {
  saturable <- equations(
    {
      d / dt(x) <- -Vmax * x / (Km + x)
      x / V
    },
    c(Vmax = 1e5, Km = 1e6, V = 10),
    random = "V",
    error = "proportional"
  )
  linear <- mixed_model(y ~ pk_conc(V, k * V), c(k = 0.1, V = 10), "log", "V")
  linear <- update(linear, error = "proportional")
  data <- simulated(linear, rows, c(linear$start, omega2.V = 0.1, sigma2.prop = 0.01))
  # Elimination that slows with time is the opposite of saturable, so `Km` has no upper limit.
  data$y <- data$y * exp(0.3 * (data$TIME / 40)^2)
  wanted <- fit_seeded(linear, data)
  fit <- suppressWarnings(fit_seeded(saturable, data))
  expect_lt(abs(c(logLik(fit)) - c(logLik(wanted))), 0.02)
  expect_within(coef(fit)[["Vmax"]] / coef(fit)[["Km"]], coef(wanted)[["k"]], 0.002)
  errors <- suppressWarnings(se(fit))
  expect_true(all(is.na(errors[c("Vmax", "Km")])))
  expect_within(errors[["V"]], se(wanted)[["V"]], 0.01)
})

test_that("nearly collinear parameters, which magnify the interpolation's error, stay accurate", {
  plots <- with(nlme::Soybean, data.frame(id = as.character(Plot), TIME = Time, y = weight))
  solved <- y ~ {
    d / dt(x) <- r * x * (1 - (x / A)^h)
    x(0) <- x0
    x
  }
  closed <- y ~ A / (1 + ((A / x0)^h - 1) * exp(-r * h * TIME))^(1 / h)
  fits <- lapply(list(solved, closed), function(formula) {
    start <- c(r = 0.2, A = 15, h = 1, x0 = 0.02)
    model <- mixed_model(formula, start, "log", c("r", "A", "x0"), error = "proportional")
    fit_seeded(model, plots)
  })
  expect_within(se(fits[[1]]), se(fits[[2]]), 0.01)
  expect_same_maximum(fits[[1]], fits[[2]])
})
