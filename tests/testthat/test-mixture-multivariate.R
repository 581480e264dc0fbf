gaussians <- function(count, ...) mixture_model("gaussian", count, ...)
both <- fit_mixture(gaussians(2), faithful)
forms <- expand.grid(
  covariance = c("full", "diagonal"),
  shared = c(FALSE, TRUE),
  stringsAsFactors = FALSE
)

# Each row's log-density in plain R, with the parameters looked up by their documented names.
rows_likelihood <- function(y, count, shared = FALSE) {
  y <- as.matrix(y)
  columns <- colnames(y)
  patterns <- split(seq_len(nrow(y)), apply(is.na(y), 1, toString))
  function(theta) {
    weights <- theta[startsWith(names(theta), "alpha")]
    weights <- c(weights, 1 - sum(weights))
    density <- numeric(nrow(y))
    for (k in seq_len(count)) {
      owner <- if (shared) "." else paste0(".", k, ".")
      covariance <- matrix(
        theta[paste0("cov", owner, outer(columns, columns, paste, sep = "."))],
        ncol(y)
      )
      covariance[is.na(covariance)] <- 0
      # chol() reads the upper triangle alone.
      diag(covariance) <- theta[paste0("sigma2", owner, columns)]
      for (rows in patterns) {
        seen <- !is.na(y[rows[[1]], ])
        root <- chol(covariance[seen, seen])
        deviations <- t(y[rows, seen, drop = FALSE]) - theta[paste0("mu", k, ".", columns[seen])]
        z <- backsolve(root, deviations, transpose = TRUE)
        density[rows] <- density[rows] +
          weights[[k]] * exp(colSums(dnorm(z, log = TRUE))) / prod(diag(root))
      }
    }
    log(density)
  }
}

test_that("every kind of covariance agrees with differences, with missing cells", {
  skip_if_not_installed("numDeriv")
  y <- airquality[c("Temp", "Ozone", "Solar.R")]
  for (form in split(forms, seq_len(nrow(forms)))) {
    model <- gaussians(2, covariance = form$covariance, shared = form$shared)
    fit <- fit_mixture(model, y)
    likelihood <- rows_likelihood(y, 2, form$shared)
    exact <- reference_information(likelihood, coef(fit))
    expect_equal(c(logLik(fit)), exact$log_likelihood)
    expect_lt(max(abs(colSums(exact$scores) * se(fit))), 1e-4)
    expect_equal(score_matrix(fit), exact$scores, tolerance = 1e-5, ignore_attr = TRUE)
    for (type in c("score", "observed")) {
      expect_within(se(fit, type), sqrt(diag(solve(exact[[type]]))), 1e-4)
    }
    theta <- coef(fit) * 0.97
    exact <- reference_information(likelihood, theta)
    expect_same_information(fim(model, y, theta, "observed"), exact$observed, 1e-4)
  }
  expect_equal(nobs(fit), 153)
})

test_that("the parameters are named after the columns", {
  columns <- c("eruptions", "waiting")
  means <- paste0(rep(c("mu1.", "mu2."), each = 2), columns)
  variances <- paste0(rep(c("sigma2.1.", "sigma2.2."), each = 2), columns)
  covariances <- paste0("cov.", 1:2, ".eruptions.waiting")
  expect_named(coef(both), c(means, variances, covariances, "alpha1"))
  expect_named(
    coef(update(both, shared = TRUE)),
    c(means, paste0("sigma2.", columns), "cov.eruptions.waiting", "alpha1")
  )
  expect_identical(names(coef(update(both, y = unname(as.matrix(faithful)))))[[2]], "mu1.V2")
  expect_identical(coef(update(both, y = faithful[2])), coef(update(both, y = faithful$waiting)))
})

test_that("one variable can have a shared variance", {
  skip_if_not_installed("numDeriv")
  y <- faithful$waiting
  fit <- fit_mixture(gaussians(2, shared = TRUE), y)
  expect_named(coef(fit), c("mu1", "mu2", "sigma2", "alpha1"))
  expect_reference(fit, function(theta) {
    density <- function(k) dnorm(y, theta[[k]], sqrt(theta[["sigma2"]]))
    log(theta[["alpha1"]] * density(1) + (1 - theta[["alpha1"]]) * density(2))
  })
  tie <- diag(4)[c(1:3, 3:4), ]
  theta <- setNames(drop(tie %*% coef(fit)), c("mu1", "mu2", "sigma2.1", "sigma2.2", "alpha1"))
  expect_equal(
    unname(expected_fim(fit$model, theta = coef(fit))$FIM),
    t(tie) %*% expected_fim(gaussians(2), theta = theta)$FIM %*% tie
  )
  expect_no_warning(ggplot2::ggplot_build(plot(fit)))
  expect_refusal(update(fit, method = "saem"), "argument", "em")
})

test_that("units, origins, the rows' order, the threads and the seed do not matter", {
  set.seed(1)
  before <- .Random.seed
  moved <- update(
    both,
    y = transform(faithful, eruptions = 1e-9 * eruptions, waiting = 1e7 * waiting + 1e14)
  )
  expect_identical(.Random.seed, before)
  units <- c(1e-9, 1e7, 1e-9, 1e7, 1e-18, 1e14, 1e-18, 1e14, 1e-2, 1e-2, 1)
  for (type in c("score", "observed")) {
    expect_within(se(moved, type), se(both, type) * units, 1e-6)
  }
  expect_equal(coef(update(both, y = faithful[272:1, ])), coef(both))
  large <- simulate(both$model, seed = 1, n = 20000, theta = coef(both))[[1]]
  on_threads <- function(count) {
    fim(update(both, y = large, control = saem_control(threads = count)))
  }
  expect_identical(on_threads(1), on_threads(2))
})

test_that("nearly collinear columns keep their standard errors", {
  sheared <- update(both, y = transform(faithful, waiting = waiting + 1e4 * eruptions))
  kept <- c("mu1.eruptions", "sigma2.2.eruptions", "alpha1")
  expect_within(se(sheared)[kept], se(both)[kept], 1e-3)
})

test_that("frequencies are repeated rows, and values can be held or started from", {
  y <- replace(as.matrix(faithful), c(3, 300), NA)
  counts <- rep_len(0:3, 272)
  parts <- c("coefficients", "information", "log_likelihood", "n_observations")
  weighted <- update(both, y = y, weights = counts)
  repeated <- update(both, y = y[rep(1:272, counts), ])
  expect_equal(weighted[parts], repeated[parts], tolerance = 1e-6)
  expect_equal(summary(weighted)$entropy, summary(repeated)$entropy, tolerance = 1e-6)
  expect_equal(crossprod(score_matrix(weighted)), fim(weighted))
  for (held in names(coef(both))) {
    fit <- update(both, fixed = coef(both)[held])
    expect_equal(coef(fit), coef(both)[names(coef(fit))], tolerance = 1e-6)
  }
  started <- update(both, start = c(mu1.waiting = 85, mu2.waiting = 50))
  expect_equal(coef(started), coef(both), tolerance = 1e-6)
})

test_that("mclust's fits convert, and none is higher than ours", {
  skip_if_not_installed("mclust")
  withr::local_package("mclust", quietly = TRUE)
  control <- mclust::emControl(tol = 1e-13)
  theirs <- function(y, count, name) {
    mclust::Mclust(y, count, name, control = control, verbose = FALSE)
  }
  y <- mclust::thyroid[-1]
  for (name in c("VVV", "EEE", "VVI", "EEI", "E")) {
    peer <- theirs(if (name == "E") faithful$waiting else y, if (name == "E") 2 else 3, name)
    fit <- suppressWarnings(as_latentfim(peer), classes = "latentfim_warning_local_maximum")
    expect_equal(BIC(fit), -peer$bic, ignore_attr = TRUE)
    expect_gte(c(logLik(update(fit))), peer$loglik - 1e-6)
  }
  expect_equal(fim(theirs(faithful, 2, "VVV")), fim(both), tolerance = 1e-5)
  expect_equal(fim(theirs(faithful, 1, "VVV")), fim(update(both, components = 1)))
  for (name in c("VEV", "EII")) {
    expect_refusal(as_latentfim(theirs(faithful, 2, name)), "unsupported", name)
  }
})

test_that("mixtools' fits convert", {
  skip_if_not_installed("mixtools")
  theirs <- function(mu = list(c(4, 80), c(2, 55)), ...) {
    capture.output(fit <- withr::with_seed(1, mixtools::mvnormalmixEM(faithful, mu = mu, ...)))
    fit
  }
  expect_equal(fim(theirs()), fim(both), tolerance = 1e-4)
  expect_equal(fim(theirs(arbvar = FALSE)), fim(update(both, shared = TRUE)), tolerance = 1e-4)
  expect_refusal(fim(theirs(c(3, 70), arbmean = FALSE, maxit = 5)), "unsupported", "arbmean")
})

test_that("too many components are named as such, with every type of standard error", {
  y <- simulate(both, seed = 1)[[1]]
  fit <- with_warnings(fit_mixture(gaussians(4), y))
  expect_named(warned(fit), "too_many_components")
  for (type in c("score", "observed", "centered", "sandwich")) {
    errors <- with_warnings(std_errors(fit, type))
    expect_match(conditionMessage(warned(errors)$too_many_components), "Too many components")
    expect_true(all(is.finite(errors$std.error)))
  }
  expect_warning(line <- fit_mixture(gaussians(3), y[, 2]), "Too many components")
  expect_true("too_many_components" %in% names(warned(with_warnings(vcov(line)))))
  expect_warning(fit_mixture(gaussians(2), mtcars[1:7]), "71 parameters, for only 32 rows")

  # BIC prefers two, but the third species is no accident.
  flowers <- expect_silent(fit_mixture(gaussians(3), iris[1:4]))
  expect_equal(c(logLik(flowers)), -180.1855, tolerance = 1e-6)
  expect_match(summary(flowers)$method, "BIC is lower", all = FALSE)
  rival <- unlist(maxima(flowers)[2, ])
  expect_equal(sum(rows_likelihood(iris[1:4], 3)(rival[-1])), rival[["logLik"]])
})

test_that("columns that share no row have no covariance, and keep their other errors", {
  y <- replace(as.matrix(faithful), c(1:136, 272 + 137:272), NA)
  fit <- with_warnings(fit_mixture(gaussians(1), y))
  expect_identical(warned(fit)$unidentified$terms, "cov.1.eruptions.waiting")
  expect_equal(se(fit)[["mu1.waiting"]], sqrt(coef(fit)[["sigma2.1.waiting"]] / 136))
})

test_that("predictions follow Bayes' rule on the cells that are there", {
  theta <- coef(both)
  new <- data.frame(other = "a", waiting = c(67, 67, NA), eruptions = c(3, NA, NA))
  density <- exp(rows_likelihood(new[1:2, 3:2], 2)(theta))
  expect_equal(predict(both, new, "density"), c(density, NA))
  first <- theta[["alpha1"]] * dnorm(67, theta[["mu1.waiting"]], sqrt(theta[["sigma2.1.waiting"]]))
  expect_equal(predict(both, new, "probability")[[2, 1]], first / density[[2]])
  expect_identical(predict(both, c(waiting = 50, eruptions = 2), "class"), 1L)
  expect_equal(colMeans(fitted(both)), colMeans(faithful))
  expect_equal(fitted(both) + residuals(both), as.matrix(faithful))
  p <- predict(both)
  expect_equal(summary(both)$entropy, 1 + sum(p * log(p), na.rm = TRUE) / (272 * log(2)))
  expect_identical(augment(both, data = faithful)$.class, predict(both, type = "class"))
  expect_identical(tidy(both)$term, names(theta))
  expect_refusal(augment(both, data = faithful[272:1, ]), "data", "order")
  expect_refusal(predict(both, faithful[1]), "missing_column", "waiting")
  expect_identical(predict(unserialize(serialize(both, NULL))), p)
  for (type in c("density", "correlation", "influence")) {
    expect_no_warning(ggplot2::ggplot_build(plot(both, type)))
  }
})

test_that("simulation and the expected information agree with the formulas", {
  theta <- coef(both)
  y <- simulate(gaussians(2), seed = 1, n = 2e5, theta = theta)[[1]]
  fit <- fit_mixture(gaussians(2), y)
  expect_lt(max(abs(coef(fit) - theta) / se(fit)), 4)
  expected <- expected_fim(
    gaussians(2),
    theta = theta,
    n_subjects = 2e5,
    control = saem_control(seed = 1)
  )
  # A squared score of a variance has a relative standard deviation of about 6.
  expect_same_information(fim(gaussians(2), y, theta), expected$FIM, 4 * 6 / sqrt(2e5))
  gappy <- update(both, y = replace(as.matrix(faithful), 1:9, NA))
  expect_identical(which(is.na(simulate(gappy, 2, seed = 1)$sim_2)), 1:9)
})

test_that("replicates keep their labels where the first column does not order them", {
  theta <- c(mu1.a = 0, mu1.b = 0, mu2.a = 0, mu2.b = 6, sigma2.a = 1, sigma2.b = 1, alpha1 = 0.4)
  model <- gaussians(2, covariance = "diagonal", shared = TRUE)
  seeded <- saem_control(seed = 1)
  study <- fim_study(model, theta = theta, n = 200, replicates = 100, control = seeded)
  expect_gt(min(study$coverage$coverage), 0.95 - 4 * sqrt(0.95 * 0.05 / 100))
  fit <- fit_mixture(model, simulate(model, seed = 1, n = 200, theta = theta)[[1]])
  table <- bootstrap_fit(fit, 100, control = seeded)$table
  expect_lt(max(abs(table$std.error - se(fit, "sandwich")) / table$numerical.error), 4)
})

test_that("anova() tests covariances by chi-squared, and components by the bootstrap", {
  p_value <- function(...) rev(anova(...))[[2, 1]]
  diagonal <- update(both, covariance = "diagonal")
  shared <- update(both, shared = TRUE)
  expect_equal(
    p_value(shared, both),
    pchisq(deviance(shared) - deviance(both), 3, lower.tail = FALSE)
  )
  expect_false(is.na(p_value(diagonal, both)))
  expect_true(is.na(p_value(shared, diagonal)))
  one <- update(both, components = 1)
  expect_true(is.na(p_value(one, both)))
  seeded <- saem_control(seed = 1)
  expect_equal(p_value(one, both, test = "bootstrap", replicates = 19, control = seeded), 1 / 20)

  # Where the chi-squared distribution does hold, the bootstrap finds it.
  free <- fit_mixture(gaussians(2), faithful$waiting)
  held <- update(free, fixed = c(mu1 = 54))
  wanted <- p_value(held, free)
  found <- p_value(held, free, test = "bootstrap", replicates = 300, control = seeded)
  expect_lt(abs(found - wanted), 4 * sqrt(wanted * (1 - wanted) / 300))
  expect_refusal(anova(free, update(free, family = "poisson"), test = "bootstrap"), "unsupported")
  expect_refusal(anova(free, both), "data", "same responses")
})

test_that("components that lie on lines through tied rows are never a solution", {
  for (copies in 3:20) {
    tied <- faithful[rep(1:4, copies), ]
    expect_refusal(fit_mixture(gaussians(2), tied), "collapsed", "too many")
  }
})

test_that("unsuitable columns and values get clear errors", {
  with_column <- function(z, ...) fit_mixture(gaussians(2, ...), cbind(faithful, z = z))
  expect_refusal(fit_mixture(gaussians(3), iris), "text", "Species")
  expect_refusal(with_column(1), "constant_data", "`z`")
  expect_refusal(with_column(1e-80 * 1:272), "data", "units")
  expect_refusal(with_column(NA), "data", "`z` has no observations")
  expect_refusal(with_column(c(Inf, 1)), "infinite_value", "`z`")
  expect_refusal(with_column(rowSums(faithful)), "collinear", "`z`")
  expect_refusal(with_column(1:272, fixed = c(mu1.wait = 50)), "unknown_name", "mu1.waiting")
  expect_refusal(update(both, y = faithful[1:5, ]), "too_many_components", "5 rows")
  expect_refusal(update(both, y = faithful[rep(1:4, 9), ]), "collapsed", "too many components")
  expect_refusal(update(both, family = "poisson"), "data", "one variable")
  expect_refusal(mixture_model("poisson", 2, shared = TRUE), "argument", "Gaussian")
  improper <- replace(coef(both), "cov.2.eruptions.waiting", 9)
  expect_refusal(simulate(gaussians(2), n = 5, theta = improper), "parameters", "component 2")
  expect_message(update(both, y = rbind(faithful, NA)), "1 row")
})
