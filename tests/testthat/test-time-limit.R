# Where a limit stops a fit depends on the machine, so these tests hold wherever that is.

two_kinds <- local({
  model <- mixed_model(y ~ a + b * x, c(a = 0, b = 0), random = "a")
  design <- data.frame(id = rep(1:90, each = 4), x = 0:3)
  data <- simulated(model, design, c(a = 0, b = 1, omega2.a = 1, sigma2 = 1))
  transform(data, y = y + 7 * id %% 3, occ = x %/% 2)
})
line_with <- function(...) mixed_model(y ~ a + b * x, c(a = 0, b = 0), random = "a", ...)
stopped_cases <- list(
  flip_flop = list(pk_model(), theoph),
  classes = list(line_with(classes = latent_classes(3, "a")), two_kinds),
  nested = list(line_with(nested = list(occ = "b"), fixed = c(omega2.occ.b = 0.1)), two_kinds)
)

expect_blames_time <- function(fit) {
  testthat::expect_named(warned(fit), "time_limit")
  testthat::expect_length(unlist(fit$flags[c("boundary", "unidentified", "unbounded")]), 0)
  testthat::expect_true(all(is.finite(coef(fit))))
  testthat::expect_output(print(summary(fit)), "cut short")
}

test_that("a fit that is out of time blames only that, and update() finishes it", {
  for (case in stopped_cases) {
    whole <- fit_seeded(case[[1]], case[[2]])
    ample <- fit_seeded(case[[1]], case[[2]], time_limit = 3600)
    expect_identical(coef(ample), coef(whole))
    seconds <- max(optimisation_log(ample)$seconds)
    for (limit in c(1e-9, seconds * c(0.3, 0.7, 1.1))) {
      fit <- with_warnings(fit_seeded(case[[1]], case[[2]], time_limit = limit))
      if (fit$diagnosis$out_of_time) {
        expect_blames_time(fit)
      }
      # Any standard errors that it gives are within twice the 5% that it tolerates.
      expect_false(any(abs(se(fit) / se(whole) - 1) > 0.1, na.rm = TRUE))
      expect_same_maximum(update(fit, control = saem_control(seed = 2)), whole)
    }
  }
})

test_that("a fit with no time at all stays at its start, and has no standard errors", {
  for (refine in c(TRUE, FALSE)) {
    fit <- with_warnings(fit_seeded(pk_model(), theoph, refine = refine, time_limit = 1e-9))
    expect_blames_time(fit)
    expect_match(conditionMessage(warned(fit)$time_limit), "search for starting values")
    expect_s3_class(warned(fit)$time_limit, "latentfim_warning_not_converged")
    expect_equal(coef(fit)[names(pk_start)], pk_start)
    expect_warning(errors <- std_errors(fit), class = "latentfim_warning_time_limit")
    expect_true(all(is.na(errors$std.error)))
    expect_warning(fim(fit), class = "latentfim_warning_time_limit")
  }
})

test_that("a fit with no time to integrate says so where its random effects are used", {
  # The function waits out the second that a fit has for its report, once the core calls it.
  clock <- list2env(list(waits = FALSE))
  line <- function(psi, id, xidep) {
    if (clock$waits && "fit_problem" %in% unlist(lapply(sys.calls(), all.names))) {
      clock$waits <- FALSE
      Sys.sleep(1.1)
    }
    # A branch on a value cannot be traced, so R must evaluate the function.
    if (anyNA(psi) || psi[1, 1] > 1e300) NaN * id else psi[id, 1] + psi[id, 2] * xidep[, 1]
  }
  model <- mixed_model(line, c(a = 0, b = 0), response = "y", predictors = "x", random = "a")
  data <- two_kinds[1:32, ]
  clock$waits <- TRUE
  fit <- with_warnings(fit_seeded(model, data, time_limit = 1e-9))
  expect_blames_time(fit)
  expect_true(is.na(fit$log_likelihood))
  expect_warning(effects <- ranef(fit), class = "latentfim_warning_time_limit")
  expect_identical(effects$a, numeric(8))
  expect_warning(coef(fit, level = "individual"), class = "latentfim_warning_time_limit")
  # The start has unit variances, so a subject's responses have the covariance I + 1 1'.
  each <- tapply(data$y, data$id, \(y) -(4 * log(2 * pi) + log(5) + sum(y^2) - sum(y)^2 / 5) / 2)
  expect_equal(c(logLik(fit)), sum(each), tolerance = 1e-5)
  # Under a limit the function gets shorter calls, which change no result.
  expect_identical(coef(fit_seeded(model, data, time_limit = 3600)), coef(fit_seeded(model, data)))
})

test_that("update() climbs from where a fit stopped before it searches elsewhere", {
  whole <- fit_seeded(pk_model(), theoph)
  stopped_at <- function(origin) {
    whole$diagnosis[c("out_of_time", "resumes_from")] <- list(TRUE, origin)
    update(whole)
  }
  for (origin in c("unfinished", "settled", "near", "estimate")) {
    fit <- stopped_at(origin)
    expect_same_maximum(fit, whole)
    actions <- optimisation_log(fit)$action
    expect_identical(actions[[1]], "run SAEM")
    expect_identical("make pilot runs" %in% actions, origin %in% c("unfinished", "settled"))
    expect_identical(fit$saem$burn_in == 1, origin %in% c("settled", "estimate"))
  }
  # The flip-flop solution is found, and the side of the first start is chosen.
  mirror <- unlist(maxima(whole)[-attr(maxima(whole), "returned"), -1][1, ])
  flipped <- whole
  flipped$theta[] <- mirror
  flipped$diagnosis[c("out_of_time", "resumes_from")] <- list(TRUE, "settled")
  expect_same_maximum(update(flipped), whole)
})

test_that("update() with no more time puts the search for starting values last", {
  stopped <- suppressWarnings(fit_seeded(pk_model(), theoph, time_limit = 1e-9))
  stopped$control$time_limit <- 3600
  fit <- update(stopped)
  actions <- optimisation_log(fit)$action
  expect_lt(match("Newton step", actions), match("make pilot runs", actions))
  expect_same_maximum(fit, fit_seeded(pk_model(), theoph))
})

test_that("update() goes on with the number of classes that a search had reached", {
  model <- stopped_cases$classes[[1]]
  whole <- fit_seeded(model, two_kinds)
  two <- coef(fit_seeded(update(model, classes = latent_classes(2, "a")), two_kinds))
  stopped <- whole
  stopped$theta[names(two)] <- two
  stopped$theta[c("a.3", "alpha2")] <- c(two[["a.2"]], (1 - two[["alpha1"]]) / 2)
  stopped$diagnosis[c("out_of_time", "resumes_from")] <- list(TRUE, "unfinished")
  fit <- update(stopped)
  expect_same_maximum(fit, whole)
  expect_false(any(grepl("with 2 classes", optimisation_log(fit)$reason)))
  expect_equal(fit$last_component$gain, whole$last_component$gain, tolerance = 1e-3)
})

test_that("a mixture that is out of time blames only that, and update() finishes it", {
  model <- mixture_model("gaussian", 3)
  for (y in list(iris$Petal.Length, iris[1:4])) {
    fit <- with_warnings(fit_mixture(model, y, control = saem_control(time_limit = 1e-9)))
    expect_blames_time(fit)
    finished <- suppressWarnings(update(fit, control = saem_control()))
    expect_equal(coef(finished), coef(suppressWarnings(fit_mixture(model, y))), tolerance = 1e-5)
  }
})

test_that("too few iterations are not taken for a fault of the model", {
  for (seed in 1:5) {
    fit <- with_warnings(
      fit_seeded(pk_model(), theoph, iterations = c(1, 2), refine = FALSE, seed = seed)
    )
    blamed <- c(names(warned(fit)), names(warned(with_warnings(vcov(fit, "observed")))))
    expect_true(all(blamed %in% c("not_converged", "poor_mixing", "inaccurate", "disagreement")))
  }
  resumed <- update(fit, control = saem_control(seed = 1))
  expect_identical(optimisation_log(resumed)$action[[1]], "run SAEM")
  expect_same_maximum(resumed, fit_seeded(pk_model(), theoph))
})
