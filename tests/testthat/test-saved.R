# The fixtures were saved by the releases that had each format, and are never regenerated.
read_fixture <- function(format) readRDS(test_path("fixtures", paste0("format-", format, ".rds")))

for (name in gsub("^format-|[.]rds$", "", list.files(test_path("fixtures"), "^format-"))) {
  test_that(paste("objects saved in format", name, "still open"), {
    saved <- read_fixture(name)
    for (fit in saved$fits) {
      expect_equal(fit$format_version, as.integer(sub("-.*", "", name)))
      expect_output(print(summary(fit)), "Log-likelihood")
      inside <- setdiff(names(coef(fit)), fit$flags$boundary)
      quietly({
        expect_equal(crossprod(score_matrix(fit))[inside, inside], fim(fit)[inside, inside])
        expect_same_maximum(update(fit, control = saem_control(seed = 1)), fit, inside)
      })
    }
    expect_equal(lapply(saved$fits, predict), saved$predictions)
    expect_same_maximum(fit_seeded(saved$model, theoph), fit_seeded(pk_model(), theoph))
    for (kind in names(saved$printed)) {
      expect_identical(capture.output(print(saved$fits[[kind]]$model)), saved$printed[[kind]])
    }
    for (kind in names(saved$individuals)) {
      expect_equal(coef(saved$fits[[kind]], level = "individual"), saved$individuals[[kind]])
    }
    if (!is.null(saved$study)) expect_output(print(saved$study), "y ~ add")
  })
}

test_that("a migrated model is the model that its reader writes", {
  expect_mapequal(unclass(check_model(read_fixture(2)$model)), unclass(pk_model()))
  saved <- read_fixture("2-kinds")
  line <- written(
    {
      a <- 17
      label("Intercept")
      b <- 0.3
      eta ~ 1
      e <- 1
    },
    {
      y <- a + eta + b * AGE
      y ~ add(e)
    }
  )
  expect_mapequal(unclass(check_model(saved$study$model)), unclass(as_mixed_model(line)))
  expect_named(check_fit(saved$fits$occasions)$theta, names(coef(saved$fits$occasions)))
})

test_that("every method migrates the fit that it is given", {
  methods <- list(
    function(fit) capture.output(print(fit), print(fit$model), summary(fit)),
    function(fit) list(nobs(fit), logLik(fit), formula(fit), sigma(fit), confint(fit)),
    function(fit) list(vcov(fit), std_errors(fit), maxima(fit), cooks.distance(fit), dfbetas(fit)),
    function(fit) list(fitted(fit), residuals(fit), simulate(fit, seed = 1)),
    function(fit) list(tidy(fit), glance(fit), augment(fit)),
    function(fit) list(fixef(fit), ranef(fit), VarCorr(fit), residuals(fit, "pearson")),
    function(fit) update(fit$model, fixed = coef(fit)[1]),
    function(fit) fim(fit$model, fit$data, fit$group, coef(fit)),
    function(fit) {
      simulate(fit$model, seed = 1, data = fit$data, group = fit$group, theta = coef(fit))
    }
  )
  fits <- read_fixture("2-kinds")$fits
  for (old in fits[c("occasions", "endpoints", "formula_endpoints", "converted")]) {
    for (method in methods) {
      expect_identical(quietly(method(old)), quietly(method(check_fit(old))))
    }
  }
})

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
