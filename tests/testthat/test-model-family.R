visits <- transform(
  expand.grid(x = c(0, 0.5, 1, 2), id = 1:30),
  arm = c("A", "B", "C")[id %% 3 + 1],
  wt = 50 + id
)
one_variance <- function(theta) matrix(theta[["omega2.a"]])

# Each family's arguments, as functions of the linear predictor `eta` and the parameter `k`.
families <- list(
  dpois = quote(list(lambda = exp(eta))),
  dbinom = quote(list(size = 6, prob = plogis(eta))),
  dnbinom = quote(list(size = k, mu = exp(eta + 1))),
  dnbinom = quote(list(size = k, prob = plogis(-eta))),
  dnorm = quote(list(mean = eta, sd = k / 3)),
  dlnorm = quote(list(meanlog = eta, sdlog = k / 4)),
  dgamma = quote(list(shape = k, rate = exp(-eta))),
  dgamma = quote(list(shape = k, scale = exp(eta))),
  dexp = quote(list(rate = exp(-eta))),
  dweibull = quote(list(shape = k, scale = exp(eta))),
  dt = quote(list(df = 2 * k, ncp = eta))
)

for (index in seq_along(families)) {
  family <- names(families)[[index]]
  arguments <- families[[index]]
  test_that(
    paste("censored", family, toString(names(arguments)[-1]), "agrees with R's own functions"),
    {
      right <- do.call(
        substitute,
        list(as.call(c(as.name(family), as.list(arguments)[-1])), list(eta = quote(a + b * x)))
      )
      truth <- c(a = 0.5, b = 0.3, k = 2)[intersect(c("a", "b", "k"), all.vars(right))]
      model <- mixed_model(eval(call("~", quote(y), right)), truth, random = "a", censored = "side")
      data <- simulated(model, visits, c(truth, omega2.a = 0.7))
      limits <- quantile(data$y, c(0.3, 0.85), type = 1)
      data$side <- (data$y < limits[[1]]) - (data$y > limits[[2]])
      data$y <- pmin(pmax(data$y, limits[[1]]), limits[[2]])
      is_count <- family %in% c("dpois", "dbinom", "dnbinom")
      expect_reference(
        fit_seeded(model, data),
        grid_likelihood(
          data,
          function(row, theta, eta) {
            given <- eval(
              arguments,
              c(as.list(theta), list(eta = theta[["a"]] + eta[, 1] + theta[["b"]] * row$x))
            )
            if (row$side == 0) {
              return(suppressWarnings(do.call(family, c(list(row$y, log = TRUE), given))))
            }
            tail <- list(
              row$y - (is_count && row$side == 1),
              lower.tail = row$side == 1,
              log.p = TRUE
            )
            suppressWarnings(do.call(sub("^d", "p", family), c(tail, given)))
          },
          one_variance,
          points = 61
        )
      )
    }
  )
}

for (error in c("constant", "proportional", "combined", "exponential")) {
  test_that(paste(error, "error agrees with a grid, with covariates on both kinds of parameter"), {
    model <- mixed_model(
      y ~ a * exp(-b * x),
      c(a = 5, b = 1),
      "log",
      random = "a",
      covariates = list(a = ~arm, b = ~ log(wt / 70)),
      error = error
    )
    residual <- list(
      constant = c(sigma2 = 0.5),
      proportional = c(sigma2.prop = 0.05),
      exponential = c(sigma2 = 0.05)
    )
    residual$combined <- c(sigma2 = 0.2, sigma2.prop = 0.04)
    theta <- c(
      a = 8,
      b = 1.2,
      a.armB = 0.3,
      a.armC = -0.2,
      `b.log(wt/70)` = 0.5,
      omega2.a = 0.1,
      residual[[error]]
    )
    data <- simulated(model, visits, theta)
    fit <- fit_seeded(model, data)
    expect_named(coef(fit), names(theta))
    expect_reference(
      fit,
      grid_likelihood(
        data,
        function(row, theta, eta) {
          arm <- c(A = 0, B = theta[["a.armB"]], C = theta[["a.armC"]])[[row$arm]]
          mean <- theta[["a"]] *
            exp(arm + eta[, 1] - theta[["b"]] * (row$wt / 70)^theta[["b.log(wt/70)"]] * row$x)
          variance <- sum(theta["sigma2"], na.rm = TRUE) +
            sum(theta["sigma2.prop"], na.rm = TRUE) * mean^2
          if (error == "exponential") {
            dlnorm(row$y, log(mean), sqrt(variance), TRUE)
          } else {
            dnorm(row$y, mean, sqrt(variance), TRUE)
          }
        },
        one_variance
      )
    )
  })
}

test_that("logit and probit parameters in a correlated block agree with a grid", {
  model <- mixed_model(
    y ~ p + q * x,
    c(p = 0.5, q = 0.5),
    c(p = "logit", q = "probit"),
    random = list(c("p", "q"))
  )
  data <- simulated(
    model,
    visits,
    c(p = 0.4, q = 0.6, omega2.p = 1, omega2.q = 0.5, cov.p.q = 0.3, sigma2 = 0.03)
  )
  expect_reference(
    fit_seeded(model, data),
    grid_likelihood(
      data,
      function(row, theta, eta) {
        mean <- plogis(qlogis(theta[["p"]]) + eta[, 1]) +
          pnorm(qnorm(theta[["q"]]) + eta[, 2]) * row$x
        dnorm(row$y, mean, sqrt(theta[["sigma2"]]), log = TRUE)
      },
      function(theta) matrix(theta[c("omega2.p", "cov.p.q", "cov.p.q", "omega2.q")], 2),
      points = 91
    )
  )
})

test_that("a sparse design with proportional error agrees with a grid", {
  model <- pk_model(random = c("ka", "Cl"), error = "proportional")
  data <- pk_data(30, model, c(pk_truth[c(1:4, 6)], sigma2.prop = 0.04), times = c(0.5, 3, 12))
  expect_reference(
    fit_seeded(model, data),
    grid_likelihood(
      data,
      function(row, theta, eta) {
        rates <- list(
          ka = theta[["ka"]] * exp(eta[, 1]),
          Cl = theta[["Cl"]] * exp(eta[, 2]),
          V = theta[["V"]]
        )
        mean <- pmax(eval(oral[[3]], c(rates, row)), 1e-100)
        dnorm(row$conc, mean, sqrt(theta[["sigma2.prop"]]) * mean, log = TRUE)
      },
      function(theta) diag(theta[c("omega2.ka", "omega2.Cl")]),
      points = 151
    )
  )
})

test_that("a weak random effect, which is standardised, agrees with a grid", {
  model <- mixed_model(y ~ dbinom(1, pnorm(a + b * x)), c(a = 0, b = 0), random = "a")
  data <- simulated(
    model,
    expand.grid(x = 0:2, id = 1:150),
    c(a = -0.3, b = 0.4, omega2.a = 0.1),
    seed = 2
  )
  fit <- fit_seeded(model, data)
  expect_gt(summary(fit)$shrinkage, 0.6)
  expect_reference(
    fit,
    grid_likelihood(
      data,
      function(row, theta, eta) {
        pnorm((2 * row$y - 1) * (theta[["a"]] + eta[, 1] + theta[["b"]] * row$x), log.p = TRUE)
      },
      one_variance,
      points = 41
    )
  )
})

test_that("log_density() gives the family that it spells out, but cannot be simulated", {
  model <- mixed_model(y ~ dpois(exp(a + b * x)), c(a = 0, b = 0), random = "a")
  data <- simulated(model, visits, c(a = 1, b = 0.2, omega2.a = 0.5))
  spelt <- update(
    model,
    y ~ {
      eta <- a + b * x
      log_density(y * eta - exp(eta) - lgamma(y + 1))
    }
  )
  fit <- fit_seeded(spelt, data)
  expect_same_maximum(fit, fit_seeded(model, data))
  expect_same_maximum(
    fit,
    fit_seeded(update(model, y ~ log_density(dpois(y, exp(a + b * x), log = TRUE))), data)
  )
  expect_refusal(simulate(fit), "cannot_simulate", "does not say how to draw")
})

test_that("without random effects the fit is glm()'s and survreg()'s", {
  skip_if_not_installed("survival")
  fit <- fit_seeded(
    mixed_model(am ~ dbinom(1, plogis(a + b * wt)), c(a = 0, b = 0), random = NULL),
    cbind(mtcars, id = 1:32)
  )
  peer <- glm(am ~ wt, binomial, mtcars, control = list(epsilon = 1e-14))
  expect_within(coef(fit), coef(peer), 1e-6)
  expect_within(vcov(fit, type = "observed"), vcov(peer), 1e-5)

  lung <- transform(survival::lung, id = seq_along(time))
  peer <- survival::survreg(survival::Surv(time, status) ~ age, lung)
  for (left in alist(Surv(time, status), survival::Surv(time, event = status == 2))) {
    formula <- eval(bquote(.(left) ~ dweibull(shape = exp(-s), scale = exp(a + b * age))))
    fit <- fit_seeded(mixed_model(formula, c(a = 5, b = 0, s = 0), random = NULL), lung)
    expect_equal(c(logLik(fit)), c(logLik(peer)))
    expect_within(se(fit), sqrt(diag(vcov(peer))), 1e-5)
  }
})

test_that("a generalised model agrees with glmer() at 25 nodes", {
  skip_if_not_installed("lme4")
  herds <- with(lme4::cbpp, data.frame(id = herd, incidence, size, week = as.integer(period)))
  peer <- lme4::glmer(
    cbind(incidence, size - incidence) ~ week + (1 | id),
    herds,
    binomial,
    nAGQ = 25
  )
  fit <- fit_seeded(
    mixed_model(incidence ~ dbinom(size, plogis(a + b * week)), c(a = 0, b = 0), random = "a"),
    herds
  )
  expect_within(coef(fit), c(lme4::fixef(peer), lme4::VarCorr(peer)$id), 1e-3)
  expect_within(se(fit)[1:2], sqrt(diag(as.matrix(vcov(peer)))), 0.005)
})

test_that("fixed parameters of every kind are held and left out", {
  model <- line_model(random = list(c("a", "b")), covariates = list(a = ~sex))
  full <- fit_seeded(model, orthodont)
  for (held in list("b", "a.sexFemale", "omega2.a", "cov.a.b", "sigma2", c("a", "omega2.b"))) {
    fit <- fit_seeded(update(model, fixed = coef(full)[held]), orthodont)
    rest <- setdiff(names(coef(full)), held)
    expect_equal(coef(fit), coef(full)[rest], tolerance = 1e-5)
    expect_same_information(fim(fit, "observed"), fim(full, "observed")[rest, rest], 1e-4)
  }
  expect_same_maximum(
    fit_seeded(line_model(random = c("a", "b"), fixed = c(omega2.b = 0)), orthodont),
    fit_seeded(line_model(), orthodont)
  )
})

test_that("densities and tails are R's own far into the tails", {
  rows <- function(formula, y, side) {
    model_values(
      mixed_model(formula, c(a = 1), censored = "side"),
      data.frame(y, side),
      what = "log_density"
    )
  }
  expect_equal(
    rows(y ~ dnorm(a, 2), c(-300, 300), c(1, -1)),
    pnorm(c(-301, -299) / 2, log.p = TRUE)
  )
  expect_equal(rows(y ~ dbinom(1, plogis(800 * a)), 0:1, 0), c(-800, 0))
  expect_equal(rows(y ~ dpois(a), 400, -1), ppois(400, 1, FALSE, TRUE))
  expect_equal(
    rows(y ~ dgamma(3, a), c(1e-40, 2000), c(1, -1)),
    c(pgamma(1e-40, 3, log.p = TRUE), pgamma(2000, 3, lower.tail = FALSE, log.p = TRUE))
  )
  expect_equal(rows(y ~ dweibull(3, a), c(1e-120, 50), c(1, -1)), c(3 * log(1e-120), -50^3))
  expect_equal(rows(y ~ dnbinom(size = 1e13 * a, mu = 4), 7, 0), dpois(7, 4, log = TRUE))
  expect_equal(
    rows(y ~ dt(3 * a), c(-1e6, 2, 1e6), c(1, 0, -1)),
    c(pt(-1e6, 3, log.p = TRUE), dt(2, 3, log = TRUE), pt(-1e6, 3, log.p = TRUE))
  )
})
