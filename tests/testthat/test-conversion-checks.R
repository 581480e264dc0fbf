silently <- function(code) {
  capture.output(value <- suppressMessages(suppressWarnings(code)))
  value
}
converted <- function(peer, ...) silently(as_latentfim(peer, ...))

# Standard errors from a two-component Gaussian mixture's likelihood in plain R.
mixture_errors <- function(fit, y) {
  likelihood <- function(free) {
    p <- as.list(c(free, fit$model$fixed))
    first <- p$alpha1 * dnorm(y, p$mu1, sqrt(p$sigma2.1))
    log(first + (1 - p$alpha1) * dnorm(y, p$mu2, sqrt(p$sigma2.2)))
  }
  sqrt(diag(solve(reference_information(likelihood, coef(fit))$observed)))
}

test_that("the values that mixtools held stay held", {
  skip_if_not_installed("mixtools")
  skip_if_not_installed("numDeriv")
  y <- faithful$waiting
  # The components are in the other order from ours.
  theirs <- function(...) silently(mixtools::normalmixEM(y, mu = c(80, 55), sigma = c(5, 6), ...))
  cases <- list(
    list(list(), numeric()),
    list(list(fast = TRUE), numeric()),
    list(list(sd.constr = c(NA, 5.87)), c(sigma2.1 = 5.87^2)),
    list(list(sd.constr = c(sqrt(35), NA)), c(sigma2.2 = 35)),
    list(list(sd.constr = c(6, 6)), c(sigma2.1 = 36, sigma2.2 = 36)),
    list(list(mean.constr = c(80, 17.4 * pi)), c(mu1 = 17.4 * pi, mu2 = 80))
  )
  for (case in cases) {
    fit <- converted(do.call(theirs, case[[1]]))
    expect_equal(as.list(fit$model$fixed), as.list(case[[2]]), ignore_attr = !length(case[[2]]))
    expect_within(se(fit), mixture_errors(fit, y), 1e-5)
  }
  expect_message(as_latentfim(theirs(sd.constr = c(NA, 5.87))), class = "latentfim_message_held")
  expect_length(converted(theirs(maxit = 3))$model$fixed, 0)
  expect_named(converted(theirs(), held = "mu2")$model$fixed, "mu2")
  expect_refusal(converted(theirs(), held = "mu3"), "unknown_name", "mu3")
  expect_refusal(converted(theirs(sd.constr = c("a", "a"))), "unsupported", "equal variances")
  expect_refusal(converted(theirs(sd.constr = c("a", "1.1a"))), "unsupported", "proportion")
  expect_refusal(converted(theirs(sd.constr = c("0.7a", "0.9a"))), "unsupported", "proportion")
  expect_refusal(converted(theirs(mean.constr = c("22a", "15a"))), "unsupported", "proportion")
  # Groups far apart have round means that were not held.
  apart <- silently(mixtools::normalmixEM(c(1:10, 101:120), mu = c(5, 100), sigma = c(3, 5)))
  expect_length(converted(apart)$model$fixed, 0)
})

test_that("mclust's equal weights and flexmix's excess zeros stay held", {
  for (package in c("mclust", "flexmix", "numDeriv")) {
    skip_if_not_installed(package)
  }
  withr::local_package("mclust", quietly = TRUE)
  y <- faithful$waiting
  control <- mclust::emControl(equalPro = TRUE, tol = 1e-12)
  peer <- mclust::Mclust(y, 2, "V", control = control, verbose = FALSE)
  fit <- as_latentfim(peer)
  expect_identical(fit$model$fixed, c(alpha1 = 0.5))
  expect_equal(-BIC(fit), unname(peer$bic), tolerance = 1e-8)
  expect_within(se(fit), mixture_errors(fit, y), 1e-5)

  counts <- data.frame(y = rep(0:6, c(60, 15, 20, 18, 10, 5, 2)))
  peer <- flexmix::flexmix(
    y ~ 1,
    counts,
    cluster = 1 + (counts$y > 0),
    model = flexmix::FLXMRziglm(family = "poisson"),
    control = list(tolerance = 1e-12)
  )
  fit <- converted(peer)
  expect_identical(fit$model$fixed, c(lambda1 = 0))
  expect_equal(c(logLik(fit)), peer@logLik, tolerance = 1e-8)
  peer@df <- 1
  expect_refusal(converted(peer), "mismatch", "2 estimated parameters where the fit has 1")
})

test_that("a negative binomial's size is estimated only if lme4 estimated it", {
  skip_if_not_installed("lme4")
  formula <- incidence ~ size + (1 | herd)
  held <- silently(lme4::glmer(formula, lme4::cbpp, lme4::negative.binomial(2)))
  expect_identical(converted(held)$model$fixed, c(size.1 = 2))
  free <- converted(silently(lme4::glmer.nb(formula, data = lme4::cbpp)))
  expect_named(coef(free), c("(Intercept)", "size", "size.1", "omega2.(Intercept)"))
  unoptimised <- lme4::lmerControl(optimizer = NULL)
  expect_refusal(
    converted(lme4::lmer(y ~ (1 | id), orthodont, start = 1, control = unoptimised)),
    "unsupported",
    "optimizer"
  )
})

test_that("a fit that the rebuilt model does not reproduce is refused by name", {
  peer <- nlme::lme(y ~ age, orthodont, ~ 1 | id, keep.data = FALSE)
  one_changed <- within(orthodont, age[5] <- age[5] + 0.01)
  expect_refusal(converted(peer, data = one_changed), "mismatch", "predictions")
  expect_refusal(converted(peer, data = one_changed), "data")
  peer$sigma <- 1.1 * peer$sigma
  expect_refusal(converted(peer, data = orthodont), "mismatch", "log-likelihood")
  held <- nlme::lme(y ~ age, orthodont, ~ 1 | id, method = "ML", control = list(sigma = 2))
  expect_identical(converted(held)$model$fixed, c(sigma2 = 4))
})

saemix_line <- function(data, ..., covariates = c("smoker", "treated"), cens = "") {
  list(
    model = silently(saemix::saemixModel(
      function(psi, id, xidep) psi[id, 1] + psi[id, 2] * xidep[, 1],
      psi0 = cbind(a = 10, b = 1),
      ...
    )),
    data = silently(saemix::saemixData(
      data,
      name.group = "id",
      name.predictors = "t",
      name.response = "y",
      name.covariates = covariates,
      name.cens = cens
    ))
  )
}
run_saemix <- function(parts) {
  options <- list(save = FALSE, save.graphs = FALSE, map = FALSE, fim = FALSE, nmc.is = 500)
  options$nbiter.saemix <- c(60, 30)
  silently(withr::with_preserve_seed(saemix::saemix(parts$model, parts$data, options)))
}
trial <- withr::with_seed(1, {
  subjects <- data.frame(id = 1:60, smoker = 0:1, treated = rep(0:1, each = 30))
  data <- merge(cbind(subjects, u = rnorm(60), v = rnorm(60, sd = 0.3)), data.frame(t = 0:4))
  transform(data, y = 10 + u + treated + (1 + v) * t + rnorm(300, 0, 0.5))
})

# The exact log-likelihood of a line whose intercept depends on `treated`.
line_likelihood <- function(peer) {
  results <- peer@results
  sum(gaussian_likelihood(trial, function(subject, theta) {
    design <- cbind(1, subject$t)
    list(
      mean = cbind(1, subject$treated, subject$t) %*% theta,
      covariance = design %*% results@omega %*% t(design) + diag(results@respar[[1]]^2, 5)
    )
  })(results@fixed.effects))
}

test_that("a saemix coefficient stays with its covariate", {
  skip_if_not_installed("saemix")
  parts <- saemix_line(trial, covariate.model = rbind(0, 1:0))
  peer <- run_saemix(parts)
  fit <- converted(peer)
  expect_named(fixef(fit), c("a", "b", "a.treated"))
  expect_equal(c(logLik(fit)), line_likelihood(peer))
  expect_named(fixef(fit_mixed(peer@model, peer@data)), c("a", "b", "a.treated"))
  expect_warning(fit_mixed(peer@model, peer@data, group = "t"), "`group` is ignored")
  moved <- saemix_line(trial, covariate.model = rbind(treated = 1:0))
  expect_refusal(fit_mixed(moved$model, moved$data), "argument", "order of the data's covariates")

  peer@data@data$treated <- peer@data@data$smoker
  expect_refusal(converted(peer), "mismatch", "predictions")
})

test_that("what saemix holds or ignores is held or ignored", {
  skip_if_not_installed("saemix")
  parts <- saemix_line(
    transform(trial, low = as.integer(y < 10), treated = treated + (t == 4) / 2),
    covariate.model = rbind(1:0),
    omega.init = rbind(c(1, 0.05), c(0.05, 1)),
    covariates = "treated",
    cens = "low"
  )
  peer <- run_saemix(parts)
  expect_message(fit <- with_warnings(as_latentfim(peer)), class = "latentfim_message_first_value")
  expect_match(conditionMessage(warned(fit)$unused_censoring), "censored = \"cens\"")
  expect_identical(fit$model$fixed, c(cov.a.b = 0.05))
  expect_equal(c(logLik(fit)), line_likelihood(peer))
  peer@results@respar[[1]] <- 2 * peer@results@respar[[1]]
  expect_refusal(converted(peer), "mismatch", "log-likelihood")
})
