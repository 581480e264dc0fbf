lung <- transform(survival::lung, id = seq_along(time))
visits <- transform(lung, from = 90 * (time %/% 90))
visits <- within(visits, {
  to <- ifelse(status == 2, from + 90, NA)
  from[status == 1] <- time[status == 1]
  from[from == 0] <- NA
  from[1:20] <- to[1:20] <- time[1:20]
})

# The same Weibull model as a density, as a hazard with a closed form, and as one for the solver.
weibulls <- expression(
  dweibull(k, s),
  hazard(k / s * (TIME / s)^(k - 1)),
  hazard(dweibull(TIME, k, s) / pweibull(TIME, k, s, lower.tail = FALSE))
)

surv_model <- function(left, right, ..., random = NULL) {
  mixed_model(eval(call("~", left, right)), c(s = 400, k = 1.2), "log", random, ...)
}

test_that("every kind of censoring gives survreg's fit, with densities and with hazards", {
  rows <- within(visits, {
    code <- ifelse(is.na(to), 0, ifelse(is.na(from), 2, ifelse(from == to, 1, 3)))
    first <- ifelse(code == 2, to, from)
    both <- survival::Surv(from, to, type = "interval2")
    plain <- survival::Surv(time, status)
  })
  lefts <- expression(
    Surv(time, status),
    Surv(time + 5, status == 2, origin = 5),
    Surv(time, status, type = "left"),
    Surv(from, to, type = "interval2"),
    Surv(first, to, code, type = "interval"),
    both,
    plain
  )
  for (left in lefts) {
    formula <- eval(call("~", left, quote(sex)), asNamespace("survival"))
    peer <- survival::survreg(formula, rows)
    values <- c(exp(coef(peer)[[1]]), 1 / peer$scale, coef(peer)[[2]])
    errors <- sqrt(diag(vcov(peer)))[c(1, 3, 2)] * c(values[1:2], 1)
    for (right in weibulls[c(TRUE, TRUE, identical(left, quote(both)))]) {
      fit <- fit_seeded(surv_model(left, right, covariates = list(s = ~sex)), rows)
      expect_at_maximum(fit, (coef(fit) - values) / errors, peer$loglik[[2]])
      expect_errors_within(fit, errors, 1e-4)
    }
  }
})

test_that("a start truncates a distribution, and covariates may change between rows", {
  heart <- transform(survival::heart, z = transplant == 1)
  theta <- c(s = 300, k = 0.7, s.zTRUE = 0.4)
  scale <- 300 * exp(0.4 * heart$z)
  by_hand <- function(density, tail, ...) {
    log_tail <- function(time) tail(time, ..., lower.tail = FALSE, log.p = TRUE)
    with(
      heart,
      sum(ifelse(event, density(stop, ..., log = TRUE), log_tail(stop)) - log_tail(start))
    )
  }
  heart$y <- with(heart, survival::Surv(start, stop, event))
  found <- function(right, left = quote(Surv(start, stop, event))) {
    logLik(fit_at(surv_model(left, right, covariates = list(s = ~z)), heart, theta))
  }
  wanted <- by_hand(dweibull, pweibull, 0.7, scale)
  for (right in c(weibulls, quote(hazard(k / s * (stop / s)^(k - 1))))) {
    expect_within(found(right), wanted, 1e-6)
  }
  expect_within(found(weibulls[[1]], quote(y)), wanted, 1e-10)
  expect_within(found(quote(dlnorm(log(s), k))), by_hand(dlnorm, plnorm, log(scale), 0.7), 1e-10)
  expect_within(found(quote(dgamma(k, 1 / s))), by_hand(dgamma, pgamma, 0.7, 1 / scale), 1e-10)
})

test_that("the rows of one subject may be different individuals, who share a frailty", {
  rats <- transform(survival::rats[1:90, ], id = litter)
  theta <- c(s = 150, k = 3, omega2.s = 0.1)
  fits <- lapply(weibulls, function(right) {
    fit_at(surv_model(quote(Surv(time, status)), right, random = "s"), rats, theta)
  })
  for (fit in fits[-1]) {
    expect_within(logLik(fit), logLik(fits[[1]]), 1e-5)
    expect_equal(
      unlist(fit$at_risk[-1]),
      c(units = 90, colSums(rats[c("status", "time")])),
      ignore_attr = TRUE
    )
  }
  trial <- transform(survival::cgd[order(survival::cgd$center), ], patient = id, id = center)
  model <- mixed_model(Surv(tstart, tstop, status) ~ hazard(h), c(h = 0.01), "log", NULL)
  expect_warning(fit <- fit_seeded(model, trial), "overlap", class = "latentfim_warning_at_risk")
  expect_within(coef(fit), 76 / sum(trial$tstop - trial$tstart), 1e-5)
  expect_identical(fit$at_risk$units, 128)
  expect_silent(fit_seeded(update(model, . ~ hazard(h, unit = patient)), trial))
})

test_that("simulated data are in the form of their Surv(), and give back the model", {
  rows <- within(visits, {
    y <- survival::Surv(time, status)
    begin <- time / 3
  })
  lefts <- expression(
    y,
    Surv(time / 2, status == 2),
    Surv(from, to, type = "interval2"),
    Surv(begin, time, status)
  )
  for (left in lefts) {
    for (right in weibulls[1:2]) {
      fit <- fit_seeded(surv_model(left, right), rows)
      studies <- simulate(fit, 10, 1, format = "data")
      studies$id <- paste(studies$sim, studies$id)
      expect_identical(nrow(studies), 10L * nrow(rows))
      again <- fit_seeded(surv_model(left, right), studies)
      expect_lt(max(abs(coef(again) - coef(fit)) / se(again)), 4)
    }
  }
  expect_drawn(plot(fit, "vpc", nsim = 20))
  expect_drawn(plot(fit, "individual"))
  expect_identical(fit$data, rows)
})

test_that("a design's times are the ends of follow-up, and intervals need a decision", {
  model <- mixed_model(Surv(months, died) ~ hazard(h), c(h = 1), "log", NULL)
  control <- saem_control(seed = 1)
  design <- data.frame(months = 10)
  found <- expected_fim(model, design, c(h = 0.2), 50, control = control)
  expect_lt(abs(found$FIM[[1]] - (1 - exp(-2)) * 50 / 0.2^2), 4 * found$FIM_error[[1]])
  model <- update(model, Surv(months, to, type = "interval2") ~ .)
  expect_refusal(expected_fim(model, design, c(h = 0.2)), "censoring", "examined")
})

test_that("a Surv() that cannot be used is refused by name", {
  fit <- function(left, rows = visits, right = weibulls[[2]]) {
    fit_seeded(surv_model(left, right), rows)
  }
  expect_refusal(fit(quote(Surv(time, status, type = "mstate"))), "formula", "multi-state")
  states <- transform(lung, state = factor(status, 1:2, c("censored", "death")))
  states$y <- with(states, survival::Surv(time, state))
  expect_refusal(fit(quote(Surv(time, state)), states), "censoring", "multi-state")
  expect_refusal(fit(quote(y), states), "censoring", "multi-state")
  expect_refusal(fit(quote(Surv(to, from, type = "interval2"))), "censoring", "ends before")
  endless <- quote(Surv(from + Inf, to, type = "interval2"))
  expect_refusal(fit(endless), "censoring", "ends before")
  expect_refusal(fit(quote(Surv(time, status, type = "counting"))), "formula", "time2")
  expect_refusal(fit(quote(Surv(from, to, status)), right = quote(s + k)), "formula", "dweibull")
  right <- quote(hazard(k / s * (time / s)^(k - 1)))
  expect_refusal(fit(quote(Surv(time / 7, status)), right = right), "at_risk", "running time")
  rows <- transform(lung, begin = replace(0 * time, 1, time[[1]]))
  expect_warning(
    suppressMessages(fit(quote(Surv(begin, time, status)), rows)),
    class = "latentfim_warning_at_risk"
  )
})

test_that("a model that an earlier release saved with a status is read as its Surv()", {
  model <- surv_model(quote(Surv(time, status, type = "left")), weibulls[[1]])
  old <- model
  old$observations[c("surv", "status", "side")] <- list(NULL, quote(status), 1)
  expect_identical(logLik(fit_at(old, lung, model$start)), logLik(fit_at(model, lung, model$start)))
})
