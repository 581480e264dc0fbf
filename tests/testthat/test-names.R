plain <- transform(orthodont, w = sin(match(id, unique(id))))
spaced <- with(
  plain,
  list2DF(list(`y (mm)` = y, `age y` = age, `child id` = id, `the sex` = sex, `2:w` = w))
)

test_that("names in backticks give the same fits, searches, predictions and plots", {
  model <- mixed_model(
    `y (mm)` ~ `a 0` + `b-1` * `age y`,
    c(`a 0` = 17, `b-1` = 0.6),
    random = "a 0",
    covariates = list(`a 0` = ~`the sex`)
  )
  fit <- fit_mixed(model, spaced, "child id")
  same <- fit_seeded(line_model(random = "a", covariates = list(a = ~sex)), plain)
  expect_equal(unname(coef(fit)), unname(coef(same)), tolerance = 1e-6)
  expect_equal(predict(fit, spaced[100, ]), predict(same, plain[100, ]), tolerance = 1e-6)
  scans <- list(scan_covariates(fit, ~`2:w`), scan_covariates(same, ~w))
  expect_equal(scans[[1]]$statistic, scans[[2]]$statistic, tolerance = 1e-5)
  classes <- update(model, classes = latent_classes(2, "b-1", ~`2:w`))
  expect_true("alpha1.`2:w`" %in% bind_data(classes, spaced, "child id")$parameters$term)
  expect_no_error(ggplot2::ggplot_build(plot(fit, "vpc", strata = ~`the sex`, nsim = 20)))
  expect_no_error(ggplot2::ggplot_build(plot(fit, "covariates", covariates = ~`2:w`)))
  skip_if_not_installed("lme4")
  theirs <- lme4::lmer(`y (mm)` ~ `age y` + (1 | `child id`), spaced, REML = FALSE)
  expect_equal(predict(as_latentfim(theirs), spaced[1:2, ]), fitted(theirs)[1:2], tolerance = 1e-6)
})

test_that("an attached package hides none of the formula's words, and the user's function does", {
  formulas <- c(
    y ~ endpoints(kind, a = pk_conc(V = m, Cl = 1), b = hazard(m), c = log_density(m)),
    y ~ dcategorical(plogis(m), 1 - plogis(m)),
    y ~ dcumulative(pnorm(m)),
    y ~ dnbinom(mu = ifelse(x %in% c(1, 2), pmax(m, 0), SSlogis(x, m, 1, 1)), size = gamma(m)),
    cbind(y, n - y) ~ dbinom(prob = helper(m))
  )
  read <- function(formula, parent) {
    script <- new.env(parent = parent)
    script$helper <- `environment<-`(function(x) plogis(x), script)
    covariates <- list(m = `environment<-`(~ C(g, sum) + offset(log(x)), script))
    model <- mixed_model(`environment<-`(formula, script), c(m = 1), covariates = covariates)
    model <- update(model, random = NULL)
    list(model$statements$terms, model$captured)
  }
  words <- setdiff(
    c(unlist(lapply(formulas, called_names)), "C", "offset", "log"),
    c("helper", "~")
  )
  foreign <- `environment<-`(function(...) .Call("foreign"), asNamespace("utils"))
  exports <- lapply(stats::setNames(nm = words), function(word) foreign)
  package <- structure(list2env(exports, parent = globalenv()), name = "package:other")
  for (formula in formulas) {
    expect_identical(read(formula, package), read(formula, globalenv()))
  }
  script <- new.env(parent = package)
  script$hazard <- function(x) 2 * x
  model <- mixed_model(`environment<-`(y ~ hazard(m), script), c(m = 1))
  expect_identical(model_family(model), "mean")
})

test_that("model.frame() and df.residual() agree with lm, and lmtest keeps its normal tests", {
  gappy <- transform(plain, y = replace(y, 3, NA))
  model <- line_model(random = NULL, covariates = list(a = ~sex))
  fit <- suppressMessages(fit_seeded(model, gappy))
  theirs <- stats::lm(y ~ age + sex + id, gappy)
  expect_equal(model.frame(fit), model.frame(theirs), ignore_attr = c("terms", "na.action"))
  expect_identical(df.residual(fit), 107L - 4L)
  expect_identical(glance(fit)$df.residual, df.residual(fit))
  mixture <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
  expect_identical(model.frame(mixture)$y, faithful$waiting)
  expect_identical(augment(mixture, faithful), augment(mixture, data = faithful))
  skip_if_not_installed("lmtest")
  expect_identical(colnames(lmtest::coeftest(mixture))[[3]], "z value")
  expect_equal(lmtest::coefci(mixture)["mu1", ], confint(mixture)["mu1", ])
})

test_that("augment() gives residuals wherever there are responses, and keeps new data's rows", {
  gappy <- transform(plain, y = replace(y, 3, NA))
  fit <- suppressMessages(fit_seeded(line_model(), gappy))
  whole <- augment(fit, gappy)
  expect_identical(whole[-3, ], augment(fit))
  expect_true(is.na(whole$.resid[[3]]) && !is.na(whole$.fitted[[3]]))
  other <- quietly(augment(fit, transform(plain, age = age + 1)))
  expect_equal(other$.resid, plain$y - other$.fitted)
  expect_false(".resid" %in% names(augment(fit, plain[c("id", "age")])))
})

test_that("tidy() uses the corrected sandwich's degrees of freedom, as confint() does", {
  fit <- fit_seeded(line_model(random = "a"), plain)
  table <- tidy(fit, "fixed", conf.int = TRUE, type = "corrected")
  expect_equal(table$conf.high, table$estimate + stats::qt(0.975, 26) * table$std.error)
  expect_equal(log(table$p.value), log(2 * stats::pt(-table$statistic, 26)))
})
