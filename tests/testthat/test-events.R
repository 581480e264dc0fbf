lung <- with(survival::lung, data.frame(id = seq_along(time), time, dead = status - 1, sex))

weibull_hazard <- function(...) {
  mixed_model(
    dead ~ hazard(k / scale * (time / scale)^(k - 1)),
    c(scale = 100, k = 1),
    "log",
    ...
  )
}

# survreg() has log(scale), the slope and log(1 / k).
expect_survreg <- function(model, data, distribution) {
  fit <- fit_seeded(model, data)
  peer <- survival::survreg(survival::Surv(time, dead) ~ sex, data, dist = distribution)
  values <- c(exp(coef(peer)[[1]]), 1 / peer$scale, coef(peer)[[2]])
  errors <- sqrt(diag(vcov(peer)))[c(1, 3, 2)] * c(values[1:2], 1)
  expect_at_maximum(fit, (coef(fit) - values) / errors, peer$loglik[[2]])
  expect_errors_within(fit, errors, 1e-4)
}

test_that("a Weibull hazard gives survreg's fit, also where it is infinite at zero", {
  model <- weibull_hazard(random = NULL, covariates = list(scale = ~sex))
  expect_survreg(model, lung, "weibull")
  expect_survreg(model, transform(lung, time = time^4 / 1e7), "weibull")
})

test_that("hazards without a closed integral give survreg's fits", {
  rates <- list(
    loglogistic = dead ~ hazard(k / time * (time / scale)^k / (1 + (time / scale)^k)),
    lognormal = dead ~ {
      z <- k * log(time / scale)
      hazard(k / time * dnorm(z) / pnorm(-z))
    }
  )
  for (name in names(rates)) {
    model <- mixed_model(rates[[name]], c(scale = 100, k = 1), "log", NULL, list(scale = ~sex))
    expect_survreg(model, lung, name)
  }
})

test_that("repeated events after a delayed entry have the likelihood of their process", {
  rows <- with(survival::cgd, data.frame(id, time = tstop, event = status))
  rows <- transform(rows[rows$time > 30, ], entry = 30)
  model <- mixed_model(
    event ~ hazard(rate * exp(trend * time / 100), entry = entry),
    c(rate = 0.01, trend = 0),
    c(rate = "log"),
    "rate"
  )
  rows$since <- ave(rows$time, rows$id, FUN = function(times) c(30, times[-length(times)]))
  density <- function(row, theta, eta) {
    rate <- theta[["rate"]] * exp(eta[, 1])
    growth <- theta[["trend"]] / 100
    row$event *
      (log(rate) + growth * row$time) -
      rate * (exp(growth * row$time) - exp(growth * row$since)) / growth
  }
  variance <- function(theta) matrix(theta[["omega2.rate"]])
  expect_reference(fit_seeded(model, rows), grid_likelihood(rows, density, variance))
})

test_that("competing risks with constant rates have events over time at risk", {
  cause <- with(survival::mgus2, ifelse(pstat == 1, 1, 2 * death))
  time <- with(survival::mgus2, ifelse(pstat == 1, ptime, futime))
  rows <- data.frame(id = seq_along(time), time, risk = rep(1:2, each = length(time)))
  rows$y <- as.integer(rows$risk == cause)
  model <- mixed_model(
    y ~ endpoints(risk, progression = hazard(a), death = hazard(b)),
    c(a = 0.1, b = 0.1),
    "log",
    NULL
  )
  fit <- fit_seeded(model, rows)
  expect_within(coef(fit), tabulate(cause) / sum(time), 1e-6)
  expect_within(se(fit), sqrt(tabulate(cause)) / sum(time), 1e-6)
})

test_that("a hazard driven by a concentration is integrated across doses", {
  rows <- data.frame(TIME = c(0, 12, 20, 30), AMT = c(100, 100, 0, 0), y = c(NA, NA, 0, 1))
  area <- function(time) sum(100 * (1 - exp(-pmax(time - c(0, 12), 0) / 10)))
  wanted <- 0.01 * c(20, 10) + 0.002 * c(area(20), area(30) - area(20))
  forms <- list(
    y ~ hazard(base + slope * pk_conc(V = 10, Cl = 1)),
    y ~ {
      d / dt(central) <- -central / 10
      hazard(base + slope * central / 10)
    }
  )
  for (form in forms) {
    model <- mixed_model(form, c(base = 0.01, slope = 0.002), random = NULL)
    expect_within(model_values(model, cbind(id = 1, rows)), wanted, 1e-7)
  }
})

test_that("simulated event times follow the hazard", {
  design <- data.frame(id = 1:4000, time = 300)
  model <- weibull_hazard(random = NULL)
  theta <- c(scale = 200, k = 0.6)
  study <- simulate(model, 1, 1, design, "id", theta, format = "data")
  at <- c(0.1, 5, 50, 299)
  wanted <- pweibull(at, 0.6, 200)
  found <- vapply(at, function(time) sum(study$dead == 1 & study$time <= time), 0) / 4000
  expect_lt(max(abs(found - wanted) / sqrt(wanted * (1 - wanted) / 4000)), 4)
})

test_that("the expected information on a constant rate is the expected number of events", {
  wanted <- c(leave = 1 - exp(-2), `repeat` = 2) * 50 / 0.2^2
  for (then in names(wanted)) {
    model <- mixed_model(eval(bquote(y ~ hazard(h, then = .(then)))), c(h = 1), "log", NULL)
    control <- saem_control(seed = 1)
    found <- expected_fim(model, data.frame(TIME = 10), c(h = 0.2), 50, control = control)
    expect_lt(abs(found$FIM[[1]] - wanted[[then]]), 4 * found$FIM_error[[1]])
    expect_within(found$FIM[[1]], wanted[[then]], 0.05)
  }
})

test_that("a joint model of a marker and an event has the likelihood written by hand", {
  visits <- survival::pbcseq[survival::pbcseq$id <= 50, ]
  rows <- with(
    visits,
    rbind(
      data.frame(id, TIME = day / 365, type = "marker", y = log(bili)),
      data.frame(id, TIME = futime / 365, type = "death", y = status == 2)[!duplicated(id), ]
    )
  )
  model <- mixed_model(
    y ~ {
      level <- a + b * TIME
      endpoints(type, marker = level, death = hazard(h0 * exp(link * level)))
    },
    c(a = 0, b = 0.1, h0 = 0.05, link = 0.5),
    c(h0 = "log"),
    "a"
  )
  density <- function(row, theta, eta) {
    with(as.list(theta), {
      level <- a + eta[, 1] + b * row$TIME
      rate <- h0 * exp(link * level)
      if (row$type == "marker") {
        dnorm(row$y, level, sqrt(sigma2.marker), log = TRUE)
      } else {
        row$y * log(rate) + rate * expm1(-link * b * row$TIME) / (link * b)
      }
    })
  }
  fit <- fit_seeded(model, rows[order(rows$id, rows$TIME), ])
  variance <- function(theta) matrix(theta[["omega2.a"]])
  expect_reference(fit, grid_likelihood(rows, density, variance, 401))
  expect_length(residuals(fit, endpoint = "death"), 50)
  expect_s3_class(ggplot2::ggplot_build(plot(fit, "vpc", endpoint = "death")), "ggplot_built")
  replicates <- bootstrap_fit(fit, 60, "parametric", control = saem_control(seed = 1))$table
  expect_lt(max(abs(replicates$bias) / replicates$std.error), 1)
})
