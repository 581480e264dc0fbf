oats <- with(nlme::Oats, data.frame(id = Block, plot = as.character(Variety), nitro, y = yield))

crossover <- function(occasions, reset) {
  one <- function(k) {
    cbind(dosed(c(1, 3, 8, 20)), OCC = k, EVID = c(if (reset) 4 else 1, 0, 0, 0, 0))
  }
  rows <- do.call(rbind, lapply(seq_len(occasions), one))
  rows$TIME <- rows$TIME + 24 * (rows$OCC - 1)
  rows
}

occasion_model <- function(nested = "Cl", random = "Cl") {
  mixed_model(
    y ~ pk_conc(V = V, Cl = Cl),
    c(V = 20, Cl = 0.5),
    "log",
    random,
    error = "exponential",
    nested = list(OCC = nested)
  )
}
occasion_truth <- c(V = 10, Cl = 1, omega2.Cl = 0.1, omega2.OCC.Cl = 0.05, sigma2 = 0.02)

test_that("a nested linear model gives lmer's fit, effects and predictions", {
  skip_if_not_installed("mlmRev")
  pupils <- with(mlmRev::egsingle, data.frame(id = schoolid, childid, year, y = math))
  pupils <- pupils[as.integer(pupils$id) <= 25, ]
  model <- mixed_model(
    y ~ a + b * year,
    c(a = 0, b = 0),
    random = "a",
    nested = list(childid = list(c("a", "b")))
  )
  fit <- fit_seeded(model, pupils)
  peer <- lme4::lmer(y ~ year + (1 | id) + (year | id:childid), pupils, REML = FALSE)
  variances <- as.data.frame(lme4::VarCorr(peer))$vcov[c(4, 1, 2, 3, 5)]
  distances <- (coef(fit) - c(lme4::fixef(peer), variances)) / se(fit)
  expect_at_maximum(fit, distances, c(logLik(peer)), c(5e-3, 1e-4))
  expect_equal(fitted(fit), fitted(peer), tolerance = 1e-4)
  expect_equal(nrow(ranef(fit, level = "childid")), length(unique(pupils$childid)))
  converted <- as_latentfim(peer)
  expect_within(se(converted), se(fit), 2e-3)
  expect_equal(predict(converted, pupils[1:9, ]), fitted(peer)[1:9], tolerance = 1e-4)
})

test_that("a nested linear model has the information of its Gaussian likelihood", {
  model <- mixed_model(
    y ~ a,
    c(a = 100),
    covariates = list(a = ~nitro),
    nested = list(plot = "a")
  )
  parts <- function(rows, theta) {
    list(
      mean = theta[["a"]] + theta[["a.nitro"]] * rows$nitro,
      covariance = theta[["omega2.a"]] +
        theta[["omega2.plot.a"]] * outer(rows$plot, rows$plot, "==") +
        diag(theta[["sigma2"]], nrow(rows))
    )
  }
  fit <- fit_seeded(model, oats)
  expect_reference(fit, gaussian_likelihood(oats, parts))
  peer <- nlme::lme(y ~ nitro, oats, ~ 1 | id / plot, method = "ML")
  expect_within(se(as_latentfim(peer)), se(fit), 1e-3)
  expect_equal(
    numbers_of(fit_seeded(model, transform(oats, plot = paste(id, plot)))),
    numbers_of(fit)
  )
})

test_that("nested binary responses have the likelihood of nested sums, also with huge variances", {
  design <- data.frame(id = rep(1:40, each = 12), family = rep(1:4, each = 3))
  model <- mixed_model(y ~ dbinom(1, plogis(a)), c(a = 0), nested = list(family = "a"))
  axis <- seq(-7, 7, by = 0.1)
  weights <- dnorm(axis) * 0.1
  for (variance in c(1, 15)) {
    rows <- simulated(model, design, c(a = 0.5, omega2.a = variance, omega2.family.a = variance))
    counts <- tapply(rows$y, rows[c("id", "family")], sum)
    likelihood <- function(theta) {
      chance <- plogis(outer(theta[[1]] + sqrt(theta[[2]]) * axis, sqrt(theta[[3]]) * axis, "+"))
      by_count <- sapply(0:3, function(k) (chance^k * (1 - chance)^(3 - k)) %*% weights)
      apply(counts, 1, function(own) log(sum(weights * apply(by_count[, own + 1], 1, prod))))
    }
    expect_reference(fit_seeded(model, rows), likelihood)
  }
})

test_that("four effects over three levels have the likelihood of nested sums", {
  design <- expand.grid(trial = 1:4, member = 1:3, family = 1:6, id = 1:25)
  design <- transform(design, x = family / 3 - 1, child = paste(family, member))
  model <- mixed_model(
    y ~ dbinom(1, plogis(a + b * x)),
    c(a = 0, b = 0),
    nested = list(family = "a", child = "a")
  )
  truth <- c(a = 0.5, b = 1, omega2.a = 1, omega2.b = 1, omega2.family.a = 1, omega2.child.a = 1)
  rows <- simulated(model, design, truth)
  counts <- tapply(rows$y, rows[c("member", "family", "id")], sum)
  axis <- seq(-6, 6, by = 0.25)
  nodes <- expand.grid(a = axis, b = axis)
  logits <- seq(-20, 20, by = 0.1)
  smoothing <- \(variance) 0.1 * dnorm(outer(logits, logits, "-"), 0, sqrt(variance))
  likelihood <- function(theta) {
    theta <- as.list(stats::setNames(theta, names(truth)))
    by_count <- smoothing(theta$omega2.child.a) %*%
      sapply(0:4, \(k) plogis(logits)^k * plogis(-logits)^(4 - k))
    of_members <- apply(matrix(counts, 3), 2, \(k) exp(rowSums(log(by_count[, k + 1]))))
    of_families <- log(smoothing(theta$omega2.family.a) %*% of_members)
    a <- theta$a + sqrt(theta$omega2.a) * nodes$a
    b <- theta$b + sqrt(theta$omega2.b) * nodes$b
    sapply(1:25, function(id) {
      terms <- sapply(1:6, function(family) {
        stats::splinefun(logits, of_families[, 6 * (id - 1) + family])(a + b * (family / 3 - 1))
      })
      log(sum(exp(rowSums(terms)) * dnorm(nodes$a) * dnorm(nodes$b)) * 0.25^2)
    })
  }
  expect_reference(fit_seeded(model, rows), likelihood)
})

test_that("sharply determined groups in three levels are fitted from a distant start", {
  design <- expand.grid(time = c(0.5, 10, 150), OCC = 1:2, patient = 1:3, id = 1:8)
  design$OCC <- paste(design$patient, design$OCC)
  model <- mixed_model(
    y ~ exp(-Cl / V * time) * 1000 / V,
    c(V = 20, Cl = 7),
    "log",
    error = "proportional",
    nested = list(patient = "Cl", OCC = "Cl")
  )
  variances <- c(omega2.V = 0.05, omega2.Cl = 0.05, omega2.patient.Cl = 0.03, omega2.OCC.Cl = 0.02)
  truth <- c(V = 50, Cl = 4, variances, sigma2.prop = 0.01)
  fit <- fit_seeded(model, simulated(model, design, truth))
  expect_true(fit$diagnosis$converged)
  expect_lt(max(abs(coef(fit)[names(truth)] - truth) / se(fit)[names(truth)]), 4)
})

test_that("equations in three levels give the fit of their closed form", {
  design <- expand.grid(TIME = c(0, 0.5, 3, 10), OCC = 1:2, patient = 1:3, id = 1:10)
  design <- transform(design, OCC = 2 * patient + OCC, AMT = 1000 * !TIME, EVID = 4 * !TIME)
  with_curve <- function(formula) {
    nested <- list(patient = "Cl", OCC = "Cl")
    mixed_model(formula, c(V = 30, Cl = 7), "log", error = "proportional", nested = nested)
  }
  solved <- with_curve(
    y ~ {
      d / dt(x) <- -Cl / V * x^2 / 1000
      x / V
    }
  )
  variances <- c(omega2.V = 0.1, omega2.Cl = 0.2, omega2.patient.Cl = 0.05, omega2.OCC.Cl = 0.03)
  rows <- simulated(solved, design, c(V = 50, Cl = 10, variances, sigma2.prop = 0.01))
  samples <- rows[rows$TIME > 0, c("id", "patient", "OCC", "TIME", "y")]
  closed <- fit_seeded(with_curve(y ~ 1000 / (V + Cl * TIME)), samples)
  expect_same_maximum(fit_seeded(solved, rows), closed)
})

test_that("drug that carries over is eliminated at each occasion's own clearance", {
  model <- occasion_model(random = NULL)
  rows <- simulated(model, repeated(crossover(2, FALSE), 15), occasion_truth[-3])
  density <- function(row, theta, eta) {
    rate <- theta[["Cl"]] * exp(eta) / theta[["V"]]
    # Each stretch takes the occasion of the row that ends it, so the second begins at 20.
    amount <- if (row$OCC == 1) {
      exp(-rate[, 1] * row$TIME)
    } else {
      (1 + exp(-20 * rate[, 1] - 4 * rate[, 2])) * exp(-rate[, 2] * (row$TIME - 24))
    }
    dlnorm(row$y, log(100 * amount / theta[["V"]]), sqrt(theta[["sigma2"]]), log = TRUE)
  }
  covariance <- function(theta) diag(theta[["omega2.OCC.Cl"]], 2)
  likelihood <- grid_likelihood(rows[rows$AMT == 0, ], density, covariance, 71)
  expect_reference(fit_seeded(model, rows), likelihood)
})

test_that("two effects on six or ten occasions give one answer, whether joint or nested", {
  model <- occasion_model(c("V", "Cl"))
  truth <- c(occasion_truth, omega2.OCC.V = 0.03)
  for (occasions in c(6, 10)) {
    rows <- simulated(model, repeated(crossover(occasions, TRUE), 25), truth)
    # A thousand hours leave nothing to carry over, but only a reset says so.
    apart <- transform(rows, EVID = pmin(EVID, 1), TIME = TIME + 1000 * (OCC - 1))
    expect_same_maximum(fit_seeded(model, apart), fit_seeded(model, rows))
  }
})

test_that("a crossover design has the expected information of its Gaussian likelihood", {
  model <- mixed_model(y ~ a + b * treated, c(a = 0, b = 0), random = "a", nested = list(OCC = "a"))
  design <- data.frame(OCC = rep(1:2, each = 3), treated = rep(0:1, each = 3))
  theta <- c(a = 1, b = 0.5, omega2.a = 1, omega2.OCC.a = 0.3, sigma2 = 0.6)
  expected <- expected_fim(model, design, theta, 20, control = saem_control(seed = 1))
  error <- sqrt(2 * (0.3 + 0.6 / 3) / 20)
  expect_lt(abs(sqrt(expected$inv_FIM[["b", "b"]]) / error - 1), if (expected$exact) 1e-8 else 0.04)
})

test_that("the by-product of SAEM converges to the exact matrix", {
  model <- occasion_model()
  rows <- simulated(model, repeated(crossover(3, TRUE), 40), occasion_truth)
  exact <- fit_seeded(model, rows)
  rough <- fit_seeded(model, rows, refine = FALSE)
  expect_errors_within(rough, se(exact, "score"), 0.01, "score")
})

test_that("a covariate that changes acts row by row, on the transformed scale", {
  rows <- transform(oats, high = factor(nitro > 0.3))
  by_covariates <- mixed_model(y ~ a, c(a = 100), "log", covariates = list(a = ~ nitro * high))
  written <- mixed_model(
    y ~ a * exp(b * nitro + (c + d * nitro) * (nitro > 0.3)),
    c(a = 100, b = 0, c = 0, d = 0),
    c(a = "log"),
    "a"
  )
  fit <- fit_seeded(by_covariates, rows)
  expect_equal(numbers_of(fit), numbers_of(fit_seeded(written, rows)), tolerance = 1e-3)
})

test_that("with doses, a changing covariate acts up to its row", {
  model <- bolus_model(transform = "log", covariates = list(Cl = ~x))
  rows <- cbind(id = 1, dosed(c(2, 5)), x = c(NA, 0, 1))
  found <- model_values(model, rows, c(model$start, Cl.x = log(2)))
  expect_equal(found, 10 * exp(-c(0.2, 0.2 + 0.6)))
})

test_that("levels that cannot be told apart, and crossed ones, are refused", {
  model <- function(...) mixed_model(y ~ a, c(a = 100), nested = list(...))
  expect_error(
    fit_seeded(model(plot = "a"), transform(oats, plot = id)),
    "told apart",
    class = "latentfim_error"
  )
  expect_error(fit_seeded(model(plot = "a", nitro = "a"), oats), "cross", class = "latentfim_error")
})

test_that("groups whose effects lie on a thin, curved ridge are integrated whole", {
  model <- function(...) mixed_model(y ~ E * time / (C + time), c(E = 10, C = 30), "log", ...)
  theta <- c(E = 10, C = 30, omega2.E = 0.5, omega2.C = 1, sigma2 = 1e-3)
  data <- simulated(model(), pk_design(60, c(1, 2, 4)), theta)
  plain <- fit_seeded(model(), data, precision = 2e-4)
  # The same subjects, as groups within larger units that add nothing.
  grouped <- model(random = "E", nested = list(unit = c("E", "C")), fixed = c(omega2.E = 0))
  fit <- fit_seeded(grouped, transform(data, unit = id, id = id %/% 5))
  terms <- c("E", "C", "sigma2")
  expect_same_maximum(fit, plain, terms)
  expect_within(se(fit)[terms], se(plain)[terms], 0.002)
})

test_that("groups that enter linearly are integrated exactly within a nonlinear subject", {
  model <- mixed_model(
    y ~ a + b * exp(-k * t),
    c(a = 1, b = 5, k = 0.4),
    c(k = "log"),
    random = "k",
    nested = list(occ = c("a", "b"))
  )
  theta <- c(model$start, omega2.k = 0.3, omega2.occ.a = 0.5, omega2.occ.b = 1, sigma2 = 0.1)
  data <- simulated(model, expand.grid(t = c(0, 1, 3, 8), occ = 1:3, id = 1:10), theta)
  given_k <- function(rows, theta, k) {
    curve <- exp(-k * rows$t)
    covariance <- theta[["omega2.occ.a"]] + theta[["omega2.occ.b"]] * tcrossprod(curve)
    root <- chol(covariance * outer(rows$occ, rows$occ, "==") + diag(theta[["sigma2"]], nrow(rows)))
    residuals <- backsolve(root, rows$y - theta[["a"]] - theta[["b"]] * curve, transpose = TRUE)
    prod(dnorm(residuals) / diag(root))
  }
  of_subject <- function(rows, theta) {
    z <- seq(-6, 6, by = 0.1)
    rates <- theta[["k"]] * exp(sqrt(theta[["omega2.k"]]) * z)
    log(sum(0.1 * dnorm(z) * vapply(rates, given_k, 0, rows = rows, theta = theta)))
  }
  each <- function(values) {
    vapply(split(data, data$id), of_subject, 0, stats::setNames(values, names(theta)))
  }
  fit <- fit_at(model, data, theta)
  expect_within(logLik(fit), sum(each(theta)), 1e-5)
  scores <- numDeriv::jacobian(each, theta, method.args = list(r = 2))
  expect_equal(unname(score_matrix(fit)[, names(theta)]), scores, tolerance = 1e-3)
})
