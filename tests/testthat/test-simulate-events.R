event_model <- function(right, start, ...) {
  mixed_model(eval(bquote(y ~ .(right))), start, "log", NULL, ...)
}

# A count whose variance is at most its mean.
expect_count <- function(found, wanted) expect_lt(abs(found - wanted), 4 * sqrt(wanted))

test_that("those who left are followed for as long as the others, or until the same time", {
  set.seed(146)
  age <- runif(300, 50, 80)
  death <- age + rexp(300, 0.1)
  model <- event_model(quote(hazard(h, entry = age)), c(h = 0.1))
  for (end in list(age + 5, rep(81, 300), pmin(age + 5, 81), pmin(age + 25, 81))) {
    cohort <- data.frame(id = 1:300, age, TIME = pmin(death, end), y = death < end)
    studies <- simulate(model, 30, 1, cohort, "id", c(h = 0.1), format = "data")
    expect_count(sum(studies$y), 30 * sum(pexp(end - age, 0.1)))
    lasts <- studies[!duplicated(studies[c("sim", "id")], fromLast = TRUE) & studies$y == 0, ]
    expect_within(lasts$TIME, end[lasts$id], 1e-12)
  }
})

test_that("a death before a reset ends the subject's study", {
  design <- data.frame(
    id = rep(1:2000, each = 3),
    TIME = c(0, 5, 10),
    EVID = c(1, 4, 0),
    AMT = c(10, 10, 0)
  )
  model <- event_model(quote(hazard(h * pk_conc(V = 10, Cl = 1))), c(h = 0.1))
  study <- simulate(model, 1, 1, design, "id", c(h = 0.1), format = "data")
  deaths <- study[study$y %in% 1, ]
  area <- 10 * (1 - exp(-0.5))
  expect_count(nrow(deaths), 2000 * (1 - exp(-0.2 * area)))
  expect_count(sum(deaths$TIME < 5), 2000 * (1 - exp(-0.1 * area)))
  expect_identical(as.vector(tapply(study$TIME, study$id, max)[deaths$id]), deaths$TIME)
})

test_that("a hospital's patients are simulated apart, and occasions in turn", {
  control <- saem_control(seed = 1)
  ward <- data.frame(bed = 1:3, TIME = 10)
  found <- expected_fim(
    event_model(quote(hazard(h, unit = bed)), c(h = 1)),
    ward,
    c(h = 0.2),
    control = control
  )
  expect_lt(abs(found$FIM[[1]] - 3 * (1 - exp(-2)) / 0.2^2), 4 * found$FIM_error[[1]])

  # One interval at risk spans the marker's occasions, which are integrated apart.
  right <- quote(endpoints(part, marker = a, fall = hazard(h, then = "repeat")))
  model <- event_model(
    right,
    c(a = 1, h = 1),
    nested = list(OCC = "a"),
    fixed = c(sigma2.marker = 1)
  )
  design <- data.frame(OCC = c(1:3, 3), TIME = c(3, 6, 9, 10), part = c(1, 1, 1, 2))
  theta <- c(a = 5, h = 0.2, omega2.OCC.a = 0.1)
  found <- expected_fim(model, design, theta, precision = 0.03, control = control)
  expect_lt(abs(found$FIM[["h", "h"]] - 10 / 0.2), 4 * found$FIM_error[["h", "h"]])
})

renewals <- function(count) {
  one <- function(id) {
    at <- cumsum(rweibull(20, 2.5, 10))
    at <- at[at < 30]
    data.frame(id, TIME = c(at, 30), last = c(0, at), y = c(1 + 0 * at, 0))
  }
  do.call(rbind, lapply(seq_len(count), one))
}

test_that("the time of the last event follows the simulated events", {
  set.seed(720)
  diary <- renewals(100)
  model <- event_model(quote(hazard(k / s * ((TIME - last) / s)^(k - 1))), c(k = 2.5, s = 10))
  studies <- expect_silent(simulate(model, 5, 1, diary, "id", model$start, format = "data"))
  studies$id <- paste(studies$sim, studies$id)
  wanted <- ave(studies$TIME * studies$y, studies$id, FUN = function(x) {
    cummax(c(0, x))[seq_along(x)]
  })
  expect_identical(studies$last, wanted)
  again <- fit_seeded(model, studies)
  expect_lt(max(abs(coef(again) - model$start) / se(again)), 4)

  rows <- simulate(again, 1, 1, "data", newdata = data.frame(id = 1:50, TIME = 30, last = 0))
  expect_gt(max(rows$last), 10)
  design <- data.frame(id = 1:50, TIME = 30, last = 0)
  repeated <- update(model, y ~ hazard(k / s * ((TIME - last) / s)^(k - 1), then = "repeat"))
  expect_warning(
    simulate(repeated, 1, 1, design, "id", model$start),
    class = "latentfim_warning_event_history"
  )
})

test_that("a design's information follows the last event's time", {
  # After the first event the rate doubles.
  model <- event_model(quote(hazard(ifelse(last > 0, b, a), previous = last)), c(a = 0.2, b = 0.4))
  design <- data.frame(TIME = 10, last = 0)
  found <- expected_fim(
    model,
    design,
    model$start,
    precision = 0.02,
    control = saem_control(seed = 1)
  )
  before <- (1 - exp(-2)) / 0.2
  wanted <- c(before, 10 - before) / model$start
  expect_lt(max(abs(diag(found$FIM) - wanted) / diag(found$FIM_error)), 4)
})

test_that("a count of earlier events is updated, and other such columns are warned of", {
  trial <- with(survival::cgd, data.frame(id, tstart, TIME = tstop, y = status, enum))
  model <- event_model(quote(hazard(ifelse(enum > 1, b, a))), c(a = 0.002, b = 0.006))
  studies <- simulate(model, 10, 1, trial, "id", model$start, format = "data")
  studies$id <- paste(studies$sim, studies$id)
  expect_identical(studies$enum, 1 + ave(studies$y, studies$id, FUN = cumsum) - studies$y)
  again <- fit_seeded(model, studies)
  expect_lt(max(abs(coef(again) - model$start) / se(again)), 4)

  growing <- event_model(quote(hazard(a * exp(enum))), c(a = 0.002))
  expect_refusal(simulate(growing, 1, 1, trial, "id", growing$start), "model", "without limit")

  trial$has_had <- trial$enum > 1
  others <- list(
    event_model(quote(hazard(ifelse(has_had, b, a))), model$start),
    event_model(quote(hazard(a)), c(a = 0.002), covariates = list(a = ~enum), fixed = c(a.enum = 0))
  )
  for (other in others) {
    expect_warning(
      simulate(other, 1, 1, trial, "id", other$start),
      class = "latentfim_warning_event_history"
    )
  }
})

test_that("a simulation warns that an event does not end a later period with its own clock", {
  design <- data.frame(id = 1, TIME = c(10, 0, 10), EVID = c(0, 3, 0))
  model <- event_model(quote(hazard(h)), c(h = 0.1))
  expect_warning(
    simulate(model, 1, 1, design, "id", model$start),
    class = "latentfim_warning_at_risk"
  )
})

test_that("each latent class has its own events among a ward's patients", {
  model <- mixed_model(
    y ~ hazard(h, unit = bed),
    c(h = 0.1),
    "log",
    NULL,
    classes = latent_classes(2, "h")
  )
  design <- expand.grid(bed = 1:3, id = 1:2000, TIME = 5)
  counts <- simulate(model, 1, 1, design, "id", c(h.1 = 0.02, h.2 = 0.5, alpha1 = 0.5))$sim_1
  expect_count(sum(rowsum(counts, design$id) == 3), 1000 * sum(pexp(5, c(0.02, 0.5))^3))
})
