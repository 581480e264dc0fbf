lines <- fit_seeded(line_model(random = list(c("a", "b"))), orthodont)
exact <- by_subject(orthodont, function(own) {
  design <- cbind(1, own$age)
  covariance <- design %*% VarCorr(lines)[1:2, 1:2] %*% t(design) + diag(sigma(lines)^2, 4)
  whitened(own$y - design %*% fixef(lines), covariance)
})

test_that("a linear model's residuals are its whitened errors", {
  expect_equal(unname(residuals(lines, "cwres")), exact, tolerance = 1e-8)
  expect_named(residuals(lines, "cwres"), names(residuals(lines)))
  # The error of a rank is binomial; that of the decorrelation adds about (1 + z^2) / nsim.
  nsim <- 20000
  central <- abs(exact) < 3
  error <- sqrt((pnorm(exact) * pnorm(-exact) / dnorm(exact)^2 + 4 * (1 + exact^2)) / nsim)
  found <- residuals(lines, "npde", nsim = nsim, seed = 1)
  expect_lt(max((abs(found - exact) / error)[central]), 4)
})

test_that("CWRES of a nonlinear model follow their definition", {
  skip_if_not_installed("numDeriv")
  # CWRES of the oral model by their definition. `censored` rows inform the mode alone.
  by_hand <- function(own, theta, scale = identity, variance) {
    mean <- function(eta) {
      scale(eval(oral[[3]], c(own, as.list(theta[names(pk_start)] * exp(eta)))))
    }
    spread <- sqrt(theta[paste0("omega2.", names(pk_start))])
    is_exact <- (own[["cens"]] %||% numeric(nrow(own))) == 0
    objective <- function(eta) {
      sd <- sqrt(variance(mean(eta)))
      scores <- (scale(own$conc) - mean(eta)) / sd
      rows <- ifelse(is_exact, dnorm(scores, log = TRUE) - log(sd), pnorm(scores, log.p = TRUE))
      sum((eta / spread)^2) / 2 - sum(rows)
    }
    eta <- nlminb(numeric(3), objective, control = list(rel.tol = 1e-14))$par
    slopes <- numDeriv::jacobian(mean, eta)
    covariance <- slopes %*% (spread^2 * t(slopes)) + diag(variance(mean(eta)), nrow(own))
    errors <- scale(own$conc) - mean(eta) + slopes %*% eta
    replace(own$conc * NA, is_exact, whitened(errors[is_exact], covariance[is_exact, is_exact]))
  }
  theta <- c(pk_truth, sigma2.prop = 0.02)
  model <- pk_model(error = "combined", censored = "cens")
  data <- transform(pk_data(5, model, theta), cens = as.integer(conc < 1), conc = pmax(conc, 1))
  expect_gt(sum(data$cens), 0)
  expect_equal(
    unname(residuals(fit_at(model, data, theta), "cwres")),
    by_subject(data, function(own) by_hand(own, theta, variance = function(f) 0.75 + 0.02 * f^2)),
    tolerance = 1e-4
  )
  theta <- replace(pk_truth, "sigma2", 0.04)
  model <- pk_model(error = "exponential")
  data <- pk_data(5, model, theta)
  expect_equal(
    unname(residuals(fit_at(model, data, theta), "cwres")),
    by_subject(data, function(own) by_hand(own, theta, log, function(f) 0.04)),
    tolerance = 1e-4
  )
})

test_that("nested effects and endpoints are whitened together", {
  design <- expand.grid(part = c("u", "v"), x = 1:2, occ = 1:3, id = 1:6)[-c(5:8, 30), ]
  model <- mixed_model(
    y ~ endpoints(part, u = a, v = 2 * a + x),
    c(a = 1),
    nested = list(occ = "a")
  )
  theta <- c(a = 1, omega2.a = 2, omega2.occ.a = 0.5, sigma2.u = 0.3, sigma2.v = 1.5)
  data <- simulated(model, design, theta)
  wanted <- by_subject(data, function(own) {
    slope <- as.integer(own$part)
    covariance <- outer(slope, slope) * (2 + 0.5 * outer(own$occ, own$occ, "=="))
    whitened(own$y - slope - (slope - 1) * own$x, covariance + diag(c(0.3, 1.5)[slope]))
  })
  fit <- fit_at(model, data, theta)
  expect_equal(unname(residuals(fit, "cwres")), wanted, tolerance = 1e-8)
  expect_equal(unname(residuals(fit, "cwres", endpoint = "v")), wanted[data$part == "v"])
})

test_that("occasions that act on each other are whitened together", {
  model <- mixed_model(
    y ~ pk_conc(V = 10, Cl = 1, bioavailability = share),
    c(share = 1),
    nested = list(OCC = "share")
  )
  theta <- c(share = 1, omega2.share = 0.02, omega2.OCC.share = 0.01, sigma2 = 0.1)
  rows <- data.frame(TIME = c(0, 2, 5, 6, 8, 11), AMT = c(100, 0, 0), OCC = rep(1:2, each = 3))
  data <- simulated(model, repeated(rows, 3), theta)
  slopes <- cbind(bolus_curve(100, c(2, 5, 8, 11)), c(0, 0, bolus_curve(100, c(2, 5))))
  covariance <- slopes %*% (0.02 + diag(0.01, 2)) %*% t(slopes) + diag(0.1, 4)
  wanted <- whitened(matrix(na.omit(data$y), 4) - rowSums(slopes), covariance)
  expect_equal(unname(residuals(fit_at(model, data, theta), "cwres")), c(wanted), tolerance = 1e-7)
})

test_that("categories that follow the previous one have no NPDE", {
  model <- mixed_model(
    y ~ dcumulative(plogis(a + last), previous = last),
    c(a = -1)
  )
  data <- data.frame(id = rep(1:2, each = 3), y = c(1, 2, 2, 2, 1, 1), last = c(1, 1, 2, 1, 2, 1))
  expect_refusal(residuals(fit_at(model, data, c(a = -1, omega2.a = 1)), "npde"), "no_residual")
})

test_that("with classes, CWRES are in the likeliest and NPDE over all", {
  model <- mixed_model(y ~ a, c(a = 1), classes = latent_classes(2, c("a", "sigma2")))
  theta <- c(a.1 = 0, a.2 = 5, omega2.a = 1, sigma2.1 = 1, sigma2.2 = 2, alpha1 = 0.4)
  data <- simulated(model, data.frame(id = rep(1:300, each = 2)), theta)
  fit <- fit_at(model, data, theta)
  classes <- predict(fit, type = "class")
  wanted <- by_subject(data, function(own) {
    class <- classes[[own$id[[1]]]]
    whitened(own$y - c(0, 5)[[class]], 1 + diag(class, 2))
  })
  expect_equal(unname(residuals(fit, "cwres")), wanted, tolerance = 1e-8)
  expect_standard_normal(residuals(fit, "npde", seed = 2)[!duplicated(data$id)])
})

test_that("NPDE are standard normal at each time with censoring, skewness and counts", {
  theta <- replace(pk_truth, "sigma2", 0.04)
  model <- pk_model(error = "exponential", censored = "cens")
  data <- pk_data(300, model, theta, times = c(1, 6, 24))
  data <- transform(data, cens = as.integer(conc < 1.5), conc = pmax(conc, 1.5))
  values <- residuals(fit_at(model, data, theta), "npde", nsim = 300, seed = 2)
  lapply(split(values, data$time), expect_standard_normal)
  model <- mixed_model(y ~ dpois(exp(a)), c(a = 0))
  theta <- c(a = -0.5, omega2.a = 0.5)
  data <- simulated(model, expand.grid(visit = 1:3, id = 1:500), theta)
  fit <- fit_at(model, data, theta)
  lapply(split(residuals(fit, "npde", nsim = 300, seed = 2), data$visit), expect_standard_normal)
  wrong <- residuals(fit_at(model, data, c(a = 0.2, omega2.a = 0.5)), "npde", nsim = 300, seed = 2)
  expect_lt(mean(wrong), -4 / sqrt(1500))
  expect_refusal(residuals(fit, "cwres"), "no_residual", "npde")
})

test_that("events have neither, and leave a marker its CWRES", {
  model <- mixed_model(
    y ~ endpoints(part, marker = a, death = hazard(h * exp(a))),
    c(a = 0, h = 0.1),
    random = "a"
  )
  data <- data.frame(id = rep(1:4, each = 2), TIME = 1:2, part = c("marker", "death"))
  data$y <- c(0.5, 1, -1, 0, 2, 1, 0, 0)
  fit <- fit_at(model, data, c(a = 0, h = 0.1, omega2.a = 3, sigma2.marker = 1))
  expect_warning(values <- residuals(fit, "cwres"), class = "latentfim_warning_no_residual")
  expect_equal(unname(values), ifelse(data$part == "marker", data$y / 2, NA))
  expect_refusal(residuals(fit, "cwres", endpoint = "death"), "no_residual")
  expect_refusal(residuals(fit, "npde", endpoint = "marker"), "no_residual", "vpc")
})

test_that("seeds, arguments and augment() behave", {
  withr::local_seed(1)
  before <- .Random.seed
  table <- augment(lines, residuals = c("cwres", "npde"), seed = 3)
  expect_identical(.Random.seed, before)
  expect_identical(table$.npde, unname(residuals(lines, "npde", seed = 3)))
  expect_equal(table$.cwres, exact, tolerance = 1e-8)
  expect_false(identical(residuals(lines, "npde"), residuals(lines, "npde")))
  expect_warning(residuals(lines, "cwres", nsim = 50), class = "latentfim_warning_ignored_argument")
  expect_refusal(residuals(lines, "npde", nsim = 2), "argument", "nsim")
  expect_refusal(augment(lines, orthodont, residuals = "cwres"), "argument", "newdata")
})

test_that("without random effects CWRES are Pearson's residuals", {
  fit <- fit_seeded(line_model(random = NULL), orthodont)
  expect_equal(residuals(fit, "cwres"), residuals(fit, "pearson"))
})

test_that("fits saved in format 1 take the diagnostics", {
  saved <- readRDS(test_path("fixtures", "format-1.rds"))
  for (fit in Filter(function(fit) inherits(fit, "latentfim_mixed_fit"), saved$fits)) {
    expect_true(all(is.finite(residuals(fit, "npde", nsim = 100, seed = 1))))
    if (!anyNA(normal_scales(fit$model))) {
      expect_length(residuals(fit, "cwres"), nobs(fit))
    }
    expect_true(is.finite(summary(fit)$objective))
    expect_true(all(quietly(predict(fit, level = "population", se.fit = TRUE))$se.fit >= 0))
    expect_length(quietly(simulate(fit, 2, 1, newdata = fit$data, uncertainty = TRUE)), 2)
  }
})
