fit <- fit_seeded(line_model(covariates = list(a = ~sex)), orthodont)
small <- update(fit, covariates = NULL)
peer <- nlme::lme(y ~ age + sex, orthodont, ~ 1 | id, method = "ML")

test_that("R's generics give what nlme's do", {
  expect_equal(c(AIC(fit), BIC(fit), nobs(fit)), c(AIC(peer), BIC(peer), nobs(peer)))
  expect_equal(fixef(fit), nlme::fixef(peer), ignore_attr = TRUE, tolerance = 1e-6)
  expect_identical(nlme::ranef(fit), ranef(fit))
  expect_equal(
    fitted(fit, "population"),
    fitted(peer, level = 0),
    ignore_attr = TRUE,
    tolerance = 1e-6
  )
  expect_equal(residuals(fit), residuals(peer), ignore_attr = TRUE, tolerance = 1e-5)
  expect_equal(
    residuals(fit, "pearson"),
    residuals(peer, type = "pearson"),
    ignore_attr = TRUE,
    tolerance = 1e-5
  )
  expect_equal(
    summary(fit)$shrinkage[["a"]],
    1 - sqrt(mean(nlme::ranef(peer)[[1]]^2) / c(nlme::getVarCov(peer))),
    tolerance = 1e-5
  )
  expect_output(print(VarCorr(fit)), "Variance +SD")
})

test_that("new data are coded as the fit's were", {
  new <- data.frame(id = c("F03", "F01"), age = c(20, 5), sex = "Female")
  expect_equal(predict(fit, new), predict(peer, new), ignore_attr = TRUE, tolerance = 1e-6)
  expect_equal(
    predict(fit, new[-1], "population"),
    predict(peer, new, level = 0),
    ignore_attr = TRUE,
    tolerance = 1e-6
  )
  expect_refusal(predict(fit, transform(new, id = "new")), "unknown_subject", "new")
  expect_refusal(predict(fit, transform(new, sex = "Other")), "covariate", "Other")
  data <- transform(orthodont, wt = match(id, unique(id)))
  curved <- fit_seeded(line_model(covariates = list(a = ~ poly(wt, 2))), data)
  expect_equal(predict(curved, data[1:3, ]), fitted(curved)[1:3])
})

test_that("update() changes the model, the formula or the data", {
  expect_equal(coef(small), coef(fit_seeded(line_model(), orthodont)), tolerance = 1e-6)
  expect_identical(nobs(update(fit, data = orthodont[-1, ])), 107L)
  curved <- update(fit, . ~ . + c * age^2, start = c(c = 0, sigma2 = 3))
  expect_equal(
    c(logLik(curved)),
    c(logLik(nlme::lme(y ~ age + I(age^2) + sex, orthodont, ~ 1 | id, method = "ML")))
  )
  expect_named(coef(update(fit, y ~ a)), c("a", "a.sexFemale", "omega2.a", "sigma2"))
  expect_refusal(update(fit, eror = "combined"), "unknown_name", "Did you mean `error`")
})

test_that("the tidiers have broom.mixed's columns, on one scale", {
  skip_if_not_installed("broom.mixed")
  skip_if_not_installed("lme4")
  loadNamespace("broom.mixed")
  theirs <- lme4::lmer(y ~ age + sex + (1 | id), orthodont, REML = FALSE)
  table <- tidy(fit, conf.int = TRUE, type = "sandwich")
  expect_true(all(names(tidy(theirs, conf.int = TRUE)) %in% names(table)))
  expect_equal(
    table$estimate,
    tidy(theirs, effects = c("fixed", "ran_pars"), scales = c("", "vcov"))$estimate,
    tolerance = 1e-5
  )
  expect_equal(cbind(table$conf.low, table$conf.high), unname(confint(fit, type = "sandwich")))
  expect_equal(glance(fit)[names(glance(theirs))], as.data.frame(glance(theirs)), tolerance = 1e-6)
  columns <- c(".fitted", ".resid", ".fixed")
  expect_equal(
    augment(fit)[columns],
    as.data.frame(augment(theirs))[columns],
    tolerance = 1e-5,
    ignore_attr = TRUE
  )
  values <- c("level", "estimate", "std.error")
  expect_equal(
    tidy(fit, "ran_vals", type = "sandwich")[values],
    as.data.frame(tidy(theirs, "ran_vals"))[values],
    tolerance = 1e-5
  )
})

test_that("sandwich, lmtest and car work", {
  for (package in c("sandwich", "lmtest", "car")) {
    skip_if_not_installed(package)
  }
  mixture <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
  expect_equal(sandwich::sandwich(fit), vcov(fit, type = "sandwich"))
  expect_equal(sandwich::sandwich(mixture), vcov(mixture, type = "sandwich"))
  expect_equal(lmtest::coeftest(mixture)[, "Std. Error"], se(mixture, "score"))
  expect_equal(lmtest::lrtest(small, fit)$Chisq[[2]], anova(small, fit)$Chisq[[2]])
  contrast <- c(-1, 1, 0, 0, 0)
  variance <- c(contrast %*% vcov(mixture) %*% contrast)
  expect_equal(car::deltaMethod(mixture, "mu2 - mu1")$SE, sqrt(variance))
  expect_equal(
    car::linearHypothesis(mixture, "mu1 = mu2")$Chisq[[2]],
    sum(contrast * coef(mixture))^2 / variance
  )
  expect_equal(suppressWarnings(car::deltaMethod(fit, "2 * b")$SE), 2 * se(fit, "score")[["b"]])
})

test_that("every plot builds, and shows the fit's own numbers", {
  pk <- fit_seeded(pk_model(), theoph)
  mixture <- fit_mixture(
    mixture_model("poisson", 2),
    0:9,
    c(162, 267, 271, 185, 111, 61, 27, 8, 3, 1),
    method = "saem"
  )
  common <- c("convergence", "information", "correlation", "influence")
  for (type in c(common, "individual", "predicted", "residuals", "vpc")) {
    expect_no_warning(ggplot2::ggplot_build(plot(pk, type)))
  }
  for (type in c(common, "density")) {
    expect_no_warning(ggplot2::ggplot_build(plot(mixture, type)))
  }
  expect_equal(plot(pk, "convergence")$data$value, c(pk$saem$trace$estimate))
  expect_equal(sum(plot(pk, "influence")$data$share), 100)
  expect_equal(plot(pk, "residuals")$data$residual[1:132], unname(residuals(pk, "pearson")))
  expect_identical(levels(plot(pk, "individual", subjects = c(3, 7))$data$panel), c("3", "7"))
  expect_refusal(plot(pk, "density"), "argument", "vpc")
})
