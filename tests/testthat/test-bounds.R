# On a bound that it would pass, a parameter gives the fit in which it is fixed there.
expect_held_as_if_fixed <- function(model, data, lower = NULL, upper = NULL, ...) {
  values <- c(lower, upper)
  fit <- with_warnings(fit_seeded(update(model, lower = lower, upper = upper), data, ...))
  fixed <- suppressWarnings(fit_seeded(update(model, fixed = c(model$fixed, values)), data))
  testthat::expect_named(warned(fit), "boundary")
  testthat::expect_identical(coef(fit)[names(values)], values)
  testthat::expect_true(all(is.na(se(fit)[names(values)])))
  expect_same_maximum(fit, fixed)
  expect_within(se(fit, "score")[names(coef(fixed))], se(fixed, "score"), 0.01)
  invisible(fit)
}
correlated <- line_model(random = list(c("a", "b")), covariates = list(a = ~sex))

test_that("every kind of parameter is held on a bound that it would pass", {
  expect_held_as_if_fixed(correlated, orthodont, lower = c(b = 0.8))
  expect_held_as_if_fixed(correlated, orthodont, lower = c(a.sexFemale = -0.5))
  expect_held_as_if_fixed(correlated, orthodont, upper = c(omega2.a = 2))
  expect_held_as_if_fixed(correlated, orthodont, lower = c(cov.a.b = 0))
  expect_held_as_if_fixed(correlated, orthodont, lower = c(sigma2 = 2.2))
  expect_held_as_if_fixed(correlated, orthodont, c(b = 0.8, sigma2 = 2.2), c(omega2.a = 1))
  expect_held_as_if_fixed(pk_model(), pk_data(40), upper = c(Cl = 2))
})

test_that("a bound on an intercept holds where the covariate lies far from zero", {
  years <- transform(orthodont, age = age + 2000)
  fit <- expect_held_as_if_fixed(line_model(), years, lower = c(a = -1000))
  skip_if_not_installed("lme4")
  theirs <- lme4::lmer(y + 1000 ~ 0 + age + (1 | id), years, REML = FALSE)
  expect_equal(c(logLik(fit)), c(logLik(theirs)), tolerance = 1e-7)
})

test_that("bounds hold for nested effects, classes and sampled integrals", {
  halves <- transform(orthodont, half = age > 11)
  expect_held_as_if_fixed(line_model(nested = list(half = "a")), halves, c(omega2.half.a = 1))
  classes <- line_model(random = NULL, classes = latent_classes(2, "a"))
  free <- coef(fit_seeded(classes, orthodont))
  expect_held_as_if_fixed(classes, orthodont, upper = free["sigma2"] - 0.5)
  joined <- joined_data(40)
  five <- joined_model(c(1, 3))
  expect_held_as_if_fixed(five, joined[joined$study %in% c(1, 3), ], lower = c(V = 12))
})

test_that("bounds that the maximum respects change nothing, even from a start on them", {
  bounded <- line_model(lower = c(a = 15, omega2.a = 0.5), upper = c(b = 1, sigma2 = 9))
  fit <- expect_silent(fit_seeded(bounded, orthodont))
  expect_same_maximum(fit, fit_seeded(line_model(), orthodont))
})

test_that("a bound chooses between flip-flop solutions", {
  start <- c(ka = 0.2, V = 2, Cl = 3)
  slow <- fit_seeded(pk_model(start = start, random = c("V", "Cl")), theoph)
  bounded <- pk_model(start = c(ka = 0.45, V = 20, Cl = 3), random = c("V", "Cl"))
  fit <- fit_seeded(update(bounded, upper = c(ka = 0.5)), theoph)
  expect_same_maximum(fit, slow)
  expect_true(all(maxima(fit)$ka <= 0.5))
})

test_that("SAEM's by-product belongs to the bounded maximum, with or without refinement", {
  for (refine in c(TRUE, FALSE)) {
    fit <- expect_held_as_if_fixed(line_model(), orthodont, c(b = 0.8), refine = refine)
    others <- setdiff(names(coef(fit)), "b")
    # A short run of SAEM has errors of a few per cent.
    expect_same_information(
      suppressWarnings(fim(fit, method = "sa"))[others, others],
      suppressWarnings(fim(fit))[others, others],
      0.15
    )
    expect_drawn(plot(fit, type = "convergence"))
  }
})

test_that("a lower bound on the additive variance gives exact zeros a maximum", {
  zeros <- transform(theoph, conc = conc * (time > 0))
  expect_held_as_if_fixed(pk_model(error = "combined"), zeros, lower = c(sigma2 = 0.01))
})

test_that("a tiny bound keeps a variance from zero, and bounds that leave no matrix are refused", {
  halves <- transform(orthodont, half = age %in% c(8, 14))
  zero <- suppressWarnings(fit_seeded(line_model(nested = list(half = "a")), halves))
  expect_identical(coef(zero)[["omega2.half.a"]], 0)
  expect_held_as_if_fixed(line_model(nested = list(half = "a")), halves, c(omega2.half.a = 1e-8))
  impossible <- update(correlated, lower = c(cov.a.b = 5), upper = c(omega2.a = 1, omega2.b = 1))
  expect_refusal(fit_seeded(impossible, orthodont), "parameters", "No covariance matrix")
})

test_that("a value may be fixed outside the bounds of nlmixr2's ini()", {
  model <- update(
    as_mixed_model(extended(theoph_written, quote(b <- c(0, 1, 2)))),
    fixed = c(b = 3)
  )
  expect_identical(model$fixed[["b"]], 3)
})

test_that("a fit with every parameter on a bound has a summary, and no standard error", {
  model <- mixed_model(y ~ a, c(a = 1), random = NULL, upper = c(a = 2, sigma2 = 1))
  fit <- with_warnings(fit_seeded(model, orthodont))
  expect_identical(coef(fit), c(a = 2, sigma2 = 1))
  expect_equal(c(logLik(fit)), sum(dnorm(orthodont$y, 2, 1, log = TRUE)))
  expect_true(all(is.na(se(fit))))
  expect_output(print(summary(fit)), "on its bound")
})

test_that("a bound on one class is met by the best labelling of the classes", {
  eruptions <- transform(faithful, id = seq_along(waiting))
  classes <- latent_classes(2, "a")
  model <- mixed_model(waiting ~ a, c(a = 70), random = NULL, classes = classes)
  expect_held_as_if_fixed(model, eruptions, upper = c(alpha1 = 0.3))
  expect_held_as_if_fixed(model, eruptions, lower = c(a.1 = 82))
  swapped <- fit_seeded(update(model, lower = c(a.1 = 60)), eruptions)
  expect_equal(c(logLik(swapped)), c(logLik(fit_seeded(model, eruptions))))
})
