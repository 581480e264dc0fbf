# Theoph's exact values: each subject's likelihood on an adaptive grid of 49^3 nodes, differentiated
# by central differences and maximised by Newton's method, without this package.
exact <- list(
  estimate = c(1.582967, 31.621898, 2.7501827, 0.4050948, 0.018485539, 0.070315021, 0.48429163),
  score = c(0.47501769, 7.2895456, 1.2230656, 0.28019572, 0.030210045, 0.10176684, 0.058963442),
  observed = c(0.3054448, 1.4623688, 0.23174275, 0.19217175, 0.010870027, 0.035200874, 0.069224608),
  log_likelihood = -180.35035
)

expect_theoph <- function(fit) {
  expect_at_maximum(fit, (coef(fit) - exact$estimate) / exact$observed, exact$log_likelihood)
  expect_errors_within(fit, exact$score, 2e-5, "score")
  expect_errors_within(fit, exact$observed, 2e-5)
}

test_that("Theoph has its exact estimates and standard errors for every seed", {
  for (seed in 1:10) {
    expect_theoph(fit_seeded(pk_model(), theoph, seed = seed))
  }
})

test_that("the results share their names, and are what they say", {
  fit <- fit_seeded(pk_model(), theoph)
  expect_named(coef(fit), names(pk_truth))
  expect_identical(dimnames(fim(fit)), list(names(pk_truth), names(pk_truth)))
  expect_setequal(rownames(score_matrix(fit)), as.character(1:12))
  expect_equal(crossprod(score_matrix(fit)), fim(fit))
  expect_equal(fim(fit, per_subject = TRUE), fim(fit) / 12)
  expect_equal(vcov(fit, type = "observed"), solve(fim(fit, "observed")))
  expect_equal(fim(fit, "centered"), crossprod(scale(score_matrix(fit), scale = FALSE)))
  bread <- solve(fim(fit, "observed"))
  expect_equal(vcov(fit, type = "sandwich"), bread %*% fim(fit) %*% bread)
  table <- std_errors(fit, "observed")
  expect_named(table, c("term", "estimate", "std.error", "rse", "numerical.error"))
  expect_equal(table$rse, 100 * table$std.error / table$estimate)
  expect_output(print(summary(fit)), "SE \\(score\\) +RSE% +SE \\(observed\\) +RSE%")
  expect_output(print(summary(fit)), "curved exponential family")
})

test_that("a start five times off in any one parameter reaches the same maximum", {
  for (name in names(pk_start)) {
    for (factor in c(0.2, 5)) {
      expect_theoph(fit_seeded(
        pk_model(start = replace(pk_start, name, pk_start[[name]] * factor)),
        theoph
      ))
    }
  }
})

test_that("so does a start five times off in all, with or without random effects", {
  for (random in list(names(pk_start), c("ka", "Cl"))) {
    theta <- pk_truth[c(names(pk_start), paste0("omega2.", random), "sigma2")]
    data <- pk_data(60, pk_model(random = random), theta)
    best <- fit_seeded(pk_model(random = random), data)
    corners <- expand.grid(rep(list(c(0.2, 5)), 3))
    for (k in 1:8) {
      expect_same_maximum(
        fit_seeded(pk_model(random = random, start = pk_truth[1:3] * unlist(corners[k, ])), data),
        best
      )
    }
  }
})

test_that("a start on the removable singularity fits", {
  expect_theoph(fit_seeded(pk_model(start = c(ka = 0.075, V = 20, Cl = 1.5)), theoph))
})

test_that("units do not change the relative standard errors", {
  rse <- function(data) std_errors(fit_seeded(pk_model(), data), "observed")$rse
  expect_within(rse(transform(theoph, conc = 1e6 * conc, dose = 1e6 * dose)), rse(theoph), 0.005)
  expect_within(rse(transform(theoph, conc = 1e6 * conc)), rse(theoph), 0.005)
})

test_that("the by-product of the paper's schedule is within 3% of the exact matrix", {
  data <- pk_data(100)
  best <- fit_seeded(pk_model(), data)
  step <- function(k) if (k <= 1000) 0.95 else (k - 1000)^-0.6
  fits <- lapply(1:3, function(seed) {
    fit_seeded(pk_model(), data, c(1000, 2000), step, refine = FALSE, seed = seed)
  })
  for (type in c("score", "observed", "centered")) {
    expect_lt(
      median(vapply(fits, function(fit) max(abs(se(fit, type) / se(best, type) - 1)), 0)),
      0.03
    )
  }
  fit <- fits[[1]]
  expect_identical(fim(fit), fim(fit, method = "sa"))
  expect_identical(dim(fit$saem$trace$estimate), c(3000L, 7L))
  expect_within(fit$saem$trace$score[3000, ], diag(fim(fit)), 0.1)
  expect_lt(abs(c(logLik(fit)) - c(logLik(best))), 0.05)
})

test_that("the general algorithm's by-product is within 5% with V fixed", {
  model <- pk_model(random = c("ka", "Cl"))
  data <- pk_data(100, model, pk_truth[-5])
  fit <- fit_seeded(model, data, c(0, 3000), function(k) k^-0.501, refine = FALSE)
  best <- fit_seeded(model, data)
  expect_within(se(fit, "score"), se(best, "score"), 0.05)
  expect_within(se(fit, "observed"), se(best, "observed"), 0.05)
  expect_output(print(summary(fit)), "general algorithm")
})

test_that("the reported numerical error is about the spread over seeds", {
  data <- pk_data(40, times = c(0.5, 2, 5, 12))
  for (settings in list(list(), list(iterations = c(100, 600), refine = FALSE))) {
    tables <- lapply(1:20, function(seed) {
      suppressWarnings(std_errors(
        do.call(fit_seeded, c(list(pk_model(), data, seed = seed), settings)),
        "observed"
      ))
    })
    relative <- function(column) sapply(tables, `[[`, column) / tables[[1]]$std.error
    ratio <- sqrt(mean(apply(relative("std.error"), 1, var)) / mean(relative("numerical.error")^2))
    expect_gt(ratio, 0.5)
    expect_lt(ratio, 2)
  }
})

test_that("subjects with absorption and elimination swapped are integrated over both modes", {
  model <- pk_model(random = c("ka", "V"), fixed = c(Cl = 3), start = c(ka = 0.3, V = 20, Cl = 3))
  data <- pk_data(
    25,
    model,
    c(ka = 0.3, V = 20, omega2.ka = 0.3, omega2.V = 0.3, sigma2 = 0.3),
    c(1, 3, 6, 12, 24)
  )
  # On the coarsest lattice one subject makes nearly all the error, and its two runs alone cannot
  # tell how large that is.
  fit <- fit_seeded(model, data, precision = 1e-4)
  expect_lt(abs(c(logLik(fit_seeded(model, data))) - c(logLik(fit))), 0.01)
  expect_gt(sum(fit$diagnosis$modes > 1), 0)
  expect_reference(
    fit,
    grid_likelihood(
      data,
      function(row, theta, eta) {
        ka <- theta[["ka"]] * exp(eta[, 1])
        volume <- theta[["V"]] * exp(eta[, 2])
        mean <- 320 * ka / (volume * ka - 3) * (exp(-3 / volume * row$time) - exp(-ka * row$time))
        dnorm(row$conc, mean, sqrt(theta[["sigma2"]]), log = TRUE)
      },
      function(theta) diag(theta[c("omega2.ka", "omega2.V")]),
      points = 201
    )
  )
})

test_that("three observations a subject keep four random effects apart", {
  truth <- c(e0 = 10, emax = 50, ec = 5, h = 1.5)
  model <- mixed_model(y ~ e0 + emax * x^h / (ec^h + x^h), truth, "log", fixed = c(sigma2 = 2))
  theta <- c(truth, omega2.e0 = 0.1, omega2.emax = 0.1, omega2.ec = 0.2, omega2.h = 0.1)
  data <- simulated(model, data.frame(id = rep(1:100, each = 3), x = c(0, 3, 20, 1, 6, 50)), theta)
  fit <- expect_no_warning(fit_seeded(model, data))
  expect_lt(max(abs(coef(fit) - theta) / se(fit)), 4)
  expect_gt(min(sweep(fit$saem$trace$estimate[, 5:8], 2, coef(fit)[5:8], "/")), 0.2)
})
