# The fixtures were saved by the releases that began each format, and are never regenerated.
read_fixture <- function(format) readRDS(test_path("fixtures", paste0("format-", format, ".rds")))

for (format in seq_len(format_version)) {
  test_that(paste("objects saved in format", format, "still open"), {
    saved <- read_fixture(format)
    for (fit in saved$fits) {
      expect_equal(fit$format_version, format)
      expect_output(print(summary(fit)), "Log-likelihood")
      expect_equal(crossprod(score_matrix(fit)), fim(fit))
      expect_same_maximum(update(fit, control = saem_control(seed = 1)), fit)
    }
    expect_equal(lapply(saved$fits, predict), saved$predictions)
    expect_same_maximum(fit_seeded(saved$model, theoph), fit_seeded(pk_model(), theoph))
  })
}

test_that("the later verbs give for a fit of format 1 what they give for a new one", {
  for (old in read_fixture(1)$fits) {
    new <- update(old, control = saem_control(seed = 1))
    first <- names(coef(old))[[1]]
    square <- list(square = call("^", as.name(first), 2))
    verbs <- list(
      function(fit) maxima(fit)[1, ],
      function(fit) std_errors(fit, "corrected")$std.error,
      function(fit) confint(profile(fit, first)),
      function(fit) withr::with_seed(1, confint(fit, first, method = "calibrated")),
      function(fit) do.call(derived, c(square, list(fit), type = "observed"))[-1],
      cooks.distance,
      dfbetas
    )
    if (inherits(old, "latentfim_mixed_fit")) {
      verbs <- c(
        verbs,
        function(fit) coef(fit, level = "individual"),
        function(fit) residuals(fit, type = "cwres"),
        function(fit) residuals(fit, type = "npde", seed = 1),
        function(fit) withr::with_seed(1, predict(fit, interval = "prediction")),
        function(fit) simulate(fit, seed = 1, newdata = fit$data, uncertainty = TRUE)
      )
    }
    # Each fit is within 0.01 standard errors of the maximum, and has its errors to 0.2%.
    for (verb in verbs) {
      expect_equal(verb(old), verb(new), tolerance = 0.02)
    }
    for (type in setdiff(
      plot_types(old),
      c("convergence", "information", "censored", "covariates")
    )) {
      expect_drawn(plot(old, type = type))
    }
  }
})

test_that("a fit of format 1 takes covariates, levels and classes", {
  old <- read_fixture(1)$fits[[1]]
  control <- saem_control(seed = 1)
  model <- line_model(random = list(c("a", "b")), covariates = list(a = ~sex))
  new <- fit_seeded(model, orthodont)
  expect_equal(scan_covariates(old, ~sex), scan_covariates(new, ~sex), tolerance = 1e-4)
  expect_named(coef(select_covariates(old, ~sex)), names(coef(select_covariates(new, ~sex))))
  expect_drawn(plot(old, type = "covariates"))
  expect_drawn(plot(old, type = "convergence"))
  expect_drawn(plot(old, type = "information"))
  changes <- list(
    list(add_covariates = list(b = ~sex)),
    list(random = "a", classes = latent_classes(2, "sigma2")),
    list(random = "a", nested = list(half = "a"), data = transform(orthodont, half = age > 11))
  )
  for (change in changes) {
    changed <- function(fit) {
      suppressWarnings(do.call(update, c(list(fit, control = control), change)))
    }
    expect_equal(logLik(changed(old)), logLik(changed(new)), tolerance = 1e-6)
  }
})
