classified <- function(formula, start, n, vary, ..., membership = NULL, random = NULL) {
  mixed_model(formula, start, random = random, classes = latent_classes(n, vary, membership), ...)
}

fit_rows <- function(model, data, seed = 1, ...) {
  fit_mixed(model, data, NULL, control = saem_control(seed = seed), ...)
}

three_lines <- classified(y ~ a + b * x, c(a = 0, b = 0), 3, c("b", "a", "sigma2"), membership = ~z)
line_truth <- c(
  c(a.1 = 4, a.2 = 1, a.3 = -3, b.1 = -2, b.2 = 0.5, b.3 = 3),
  c(sigma2.1 = 0.5, sigma2.2 = 0.2, sigma2.3 = 1),
  c(alpha1 = 0.3, alpha2 = 0.2, alpha1.z = 1, alpha2.z = -0.5)
)
line_rows <- data.frame(id = 1:400, x = 1:400 %% 37 / 9, z = sin(1:400))
line_rows <- simulated(three_lines, line_rows, line_truth)

line_densities <- function(theta, rows = line_rows) {
  part <- function(name) theta[paste0(name, ".", 1:3)]
  weights <- theta[c("alpha1", "alpha2")]
  odds <- exp(outer(rows$z, c(theta[c("alpha1.z", "alpha2.z")], 0))) %*%
    diag(c(weights, 1 - sum(weights)))
  of_class <- function(k) {
    dnorm(rows$y, part("a")[k] + part("b")[k] * rows$x, sqrt(part("sigma2")[k]))
  }
  odds / rowSums(odds) * sapply(1:3, of_class)
}

test_that("a mixture of regressions with membership has the likelihood written by hand", {
  fit <- fit_rows(three_lines, line_rows)
  expect_named(coef(fit), names(line_truth))
  expect_lt(max(abs(coef(fit) - line_truth) / se(fit)), 4)
  likelihood <- function(theta) log(rowSums(line_densities(theta)))
  expect_reference(fit, likelihood)
  joint <- line_densities(coef(fit))
  expect_equal(unname(predict(fit, type = "probability")), joint / rowSums(joint))
  expect_equal(unname(predict(fit, line_rows[1:9, ], type = "class")), max.col(joint)[1:9])
  expect_equal(
    c(predict(fit, data.frame(x = 0, z = 0), type = "probability"))[1:2],
    unname(coef(fit)[10:11])
  )
  expect_equal(
    unname(predict(fit, data.frame(x = 1, z = 0), class = 2)),
    sum(coef(fit)[c("a.2", "b.2")])
  )
  expect_identical(coef(fit_rows(three_lines, line_rows, seed = 2)), coef(fit))
  # Away from the maximum the weights' transform bends the information.
  exact <- reference_information(likelihood, line_truth)
  found <- fim(three_lines, line_rows, NULL, line_truth, type = "observed")
  expect_same_information(found, exact$observed, 1e-4)
  expect_s3_class(ggplot2::ggplot_build(plot(fit, "classes")), "ggplot_built")
})

test_that("the origin and unit of a regressor change nothing", {
  fit <- fit_rows(three_lines, line_rows)
  moved <- fit_rows(three_lines, transform(line_rows, x = 1e3 * (x + 2000), y = y / 1e4))
  expect_equal(c(logLik(moved)) - 400 * log(1e4), c(logLik(fit)))
  slopes <- c("b.1", "b.2", "b.3")
  expect_within(1e7 * se(moved)[slopes], se(fit)[slopes], 1e-5)
  expect_refusal(fit_rows(three_lines, transform(line_rows, z = z + 2000)), "parameters", "Centre")
})

metabolisers <- pk_model(random = "Cl", classes = latent_classes(2, c("Cl", "omega2.Cl")))
metaboliser_truth <- c(
  c(ka = 1.6, V = 31, Cl.1 = 1, Cl.2 = 4, omega2.Cl.1 = 0.1, omega2.Cl.2 = 0.04),
  c(sigma2 = 0.5, alpha1 = 0.3)
)
patients <- pk_data(60, metabolisers, metaboliser_truth, c(1, 3, 8, 24))

test_that("classes with random effects have the sum of their integrals", {
  fit <- fit_seeded(metabolisers, patients)
  of_class <- function(k) {
    density <- function(row, theta, eta) {
      values <- c(row, as.list(theta), list(Cl = theta[[paste0("Cl.", k)]] * exp(eta[, 1])))
      dnorm(row$conc, eval(oral[[3]], values), sqrt(theta[["sigma2"]]), log = TRUE)
    }
    grid_likelihood(patients, density, function(theta) matrix(theta[[paste0("omega2.Cl.", k)]]), 81)
  }
  parts <- lapply(1:2, of_class)
  expect_reference(fit, function(theta) {
    log(
      theta[["alpha1"]] * exp(parts[[1]](theta)) + (1 - theta[["alpha1"]]) * exp(parts[[2]](theta))
    )
  })
  own <- coef(fit)[c("Cl.1", "Cl.2")][predict(fit, type = "class")]
  expect_equal(coef(fit, level = "individual")$Cl, unname(own) * exp(ranef(fit)$Cl))
  expect_equal(VarCorr(fit)[[2]][[1]], coef(fit)[["omega2.Cl.2"]])
  expect_gt(summary(fit)$entropy, 0.8)
  expect_errors_within(
    fit_seeded(metabolisers, patients, refine = FALSE),
    se(fit, "score"),
    0.01,
    "score"
  )
})

test_that("a class with a rate of zero gives zero inflation by subject", {
  model <- classified(
    y ~ dpois(on * rate),
    c(on = 1, rate = 1),
    2,
    "on",
    fixed = c(on.1 = 0, on.2 = 1)
  )
  rows <- simulated(model, data.frame(id = rep(1:150, 2)), c(rate = 1, alpha1 = 0.3))
  totals <- split(rows$y, rows$id)
  expect_reference(fit_seeded(model, rows), function(theta) {
    vapply(
      totals,
      function(y) log(theta[[2]] * all(y == 0) + (1 - theta[[2]]) * prod(dpois(y, theta[[1]]))),
      0
    )
  })
})

test_that("a variance that vanishes in one class is held there", {
  model <- classified(y ~ a, c(a = 0), 2, c("a", "omega2.a"), random = "a")
  rows <- data.frame(id = rep(1:60, each = 2), y = c(-1, 1))
  rows$y <- rows$y + ifelse(rows$id > 30, 20 + 3 * qnorm(ppoints(30))[rows$id %% 30 + 1], 0)
  fit <- with_warnings(fit_seeded(model, rows))
  expect_identical(warned(fit)$boundary$terms, "omega2.a.1")
  expect_equal(coef(fit)[["a.2"]], 20)
})

test_that("too many classes are named, also when standard errors are asked for", {
  rows <- simulated(line_model(), orthodont, c(a = 17, b = 0.6, omega2.a = 4, sigma2 = 2))
  one <- fit_seeded(line_model(), rows)
  two <- with_warnings(update(one, classes = latent_classes(2, "b")))
  expect_match(conditionMessage(warned(two)$too_many_components), "Too many classes")
  expect_true("too_many_components" %in% names(warned(with_warnings(vcov(two, "observed")))))
  expect_gte(c(logLik(two)), c(logLik(one)) - 1e-6)
  expect_true(all(is.na(anova(one, two)[["Pr(>Chisq)"]])))
  test <- anova(one, two, test = "bootstrap", replicates = 19, control = saem_control(seed = 1))
  expect_gt(test[["Pr(>LR)"]][[2]], 0.05)
})

test_that("a doubtful class keeps its standard errors", {
  skip_if_not_installed("flexmix")
  utils::data("betablocker", package = "flexmix", envir = environment())
  model <- mixed_model(
    Deaths ~ dbinom(Total, plogis(a)),
    c(a = -2),
    random = NULL,
    covariates = list(a = ~Treatment),
    classes = latent_classes(4, "a")
  )
  fit <- with_warnings(fit_mixed(model, betablocker, "Center", control = saem_control(seed = 1)))
  expect_named(warned(fit), "too_many_components")
  log_likelihood <- function(theta) {
    in_class <- function(a) {
      chances <- plogis(a + theta[[5]] * (betablocker$Treatment == "Treated"))
      with(betablocker, tapply(dbinom(Deaths, Total, chances), Center, prod))
    }
    sum(log(sapply(theta[1:4], in_class) %*% c(theta[6:8], 1 - sum(theta[6:8]))))
  }
  hessian <- optimHess(coef(fit), log_likelihood, control = list(ndeps = rep(1e-4, 8)))
  expect_within(se(fit), sqrt(diag(solve(-hessian))), 1e-3)
})

test_that("fits with one number of classes are tested against each other", {
  large <- fit_rows(three_lines, line_rows)
  small <- update(large, classes = latent_classes(3, c("b", "a")))
  table <- anova(small, large)
  expect_equal(table[["Pr(>Chisq)"]][[2]], pchisq(table$Chisq[[2]], 4, lower.tail = FALSE))
})

test_that("the expected information of classes is that of the same Poisson mixture", {
  model <- classified(y ~ dpois(rate), c(rate = 1), 2, "rate", transform = "log")
  theta <- c(rate.1 = 1, rate.2 = 6, alpha1 = 0.3)
  found <- expected_fim(model, data.frame(x = 0), theta, 100, control = saem_control(seed = 1))
  exact <- expected_fim(
    mixture_model("poisson", 2),
    NULL,
    c(lambda1 = 1, lambda2 = 6, theta[3]),
    100
  )
  expect_lt(max(abs(found$FIM - exact$FIM) / found$FIM_error), 4)
  expect_same_information(found$FIM, exact$FIM, 0.05)
})

test_that("the regressions of flexmix and mixtools convert", {
  skip_if_not_installed("flexmix")
  skip_if_not_installed("mixtools")
  withr::local_seed(1)
  start <- max.col(line_densities(line_truth))
  peer <- flexmix::flexmix(
    y ~ x,
    line_rows,
    cluster = start,
    concomitant = flexmix::FLXPmultinom(~z)
  )
  converted <- suppressWarnings(as_latentfim(peer))
  expect_equal(c(logLik(converted)), peer@logLik, tolerance = 1e-6)
  expect_equal(c(logLik(update(converted))), c(logLik(fit_rows(three_lines, line_rows))))
  capture.output(peer <- mixtools::regmixEM(line_rows$y, line_rows$x, k = 3, arbvar = FALSE))
  converted <- suppressWarnings(as_latentfim(peer))
  expect_equal(unname(coef(converted)[1:3]), unname(sort(peer$beta[1, ])))
  expect_length(coef(converted), 9)
})

test_that("classes that cannot be meant are refused", {
  make <- function(...) line_model(classes = latent_classes(2, ...))
  expect_error(make("slope"), "`vary`.*`slope`", class = "latentfim_error")
  expect_refusal(latent_classes(2, character()), "argument", "`vary`")
  expect_refusal(update(make("b"), fixed = c(b = 1)), "argument", "`b.1`")
  expect_refusal(fit_seeded(make("b", ~age), orthodont), "covariate", "must not change")
  expect_refusal(
    fit_rows(three_lines, line_rows, start = c(alpha1 = 0.6, alpha2 = 0.6)),
    "parameters",
    "add up"
  )
  expect_refusal(fit_rows(bolus_model(), cbind(dosed(1:3), y = c(NA, 3:1))), "argument", "`group`")
})

test_that("without random effects the by-product is that of EM, which stays at the maximum", {
  fit <- fit_rows(three_lines, line_rows)
  control <- saem_control(seed = 1, iterations = c(1, 2))
  iterated <- fit_mixed(three_lines, line_rows, NULL, control = control)
  expect_equal(fit$saem$information, iterated$saem$information, tolerance = 1e-3)
  expect_equal(fit$saem$trace, iterated$saem$trace, tolerance = 1e-3)
  expect_s3_class(ggplot2::ggplot_build(plot(fit, "information")), "ggplot_built")
})
