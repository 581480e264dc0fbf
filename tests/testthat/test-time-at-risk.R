rate_model <- function(right = quote(hazard(h)), start = c(h = 0.1), ...) {
  mixed_model(eval(bquote(y ~ .(right))), start, random = NULL, ...)
}

# Each row's integrated hazard, which under a rate of 1 is its time at risk.
exposure <- function(data, right = quote(hazard(h)), ...) {
  suppressMessages(model_values(rate_model(right, c(h = 1), ...), data))
}

totals <- function(model, data) {
  unlist(suppressMessages(bind_data(model, data, "id"))$risk$totals[-1])
}

# A closed form, one that is added up from row to row, and one that the solver integrates.
unit_rates <- expression(h, h * (z > 0), h * (sin(TIME)^2 + cos(TIME)^2))

test_that("rows of other endpoints do not move the start of risk, in a fit or a simulation", {
  study <- rbind(
    data.frame(id = 1:6, TIME = -14, y = c(-1, 0, 1, 2, 0.5, -0.3), part = "marker", z = 1),
    data.frame(id = 1:6, TIME = c(1:5, 5), y = c(1, 1, 1, 1, 0, 0), part = "death", z = 2)
  )
  for (rate in unit_rates) {
    right <- bquote(endpoints(part, marker = a, death = hazard(.(rate))))
    fit <- fit_seeded(rate_model(right, c(a = 0, h = 0.1), c(h = "log")), study)
    expect_within(coef(fit)[["h"]], 4 / 20, 1e-4)
    expect_gt(min(attr(simulate(fit, 20, 1), "events")$time), 0)
  }
  wanted <- data.frame(endpoint = "death", units = 6, events = 4, time = 20)
  expect_identical(summary(fit)$at_risk, wanted)
  expect_output(print(summary(fit)), "Time at risk of death: 20 in 6 units, with 4 events")
})

test_that("an entry may be negative, and nothing else starts the risk before zero", {
  rows <- data.frame(
    id = c(1, 1, 2),
    TIME = c(-2, 3, 4),
    y = c(1, 0, 1),
    from = c(-5, -5, 1),
    z = 1:3
  )
  for (rate in unit_rates) {
    expect_within(exposure(rows, bquote(hazard(.(rate), entry = from))), c(3, 5, 3), 1e-6)
  }
  expect_refusal(totals(rate_model(), rows), "response", "negative time")
  rows$y[[1]] <- 0
  expect_warning(found <- totals(rate_model(), rows), "time 0", class = "latentfim_warning_at_risk")
  expect_identical(found[["time"]], 7)
})

test_that("the risk runs on through a reset, and the drug before it counts", {
  area <- function(time) 100 * (1 - exp(-time / 10))
  for (code in 3:4) {
    rows <- data.frame(id = 1, TIME = c(2, 5, 12, 20), EVID = c(4, 0, code, 0), y = c(NA, 0, NA, 1))
    rows <- transform(rows, AMT = 100 * (EVID == 4), z = 1:4)
    wanted <- c(5 + area(3), 15 + area(10) - area(3) + (code == 4) * area(8))
    expect_within(exposure(rows, quote(hazard(h + pk_conc(V = 10, Cl = 1)))), wanted, 1e-6)
    for (rate in unit_rates) {
      expect_within(exposure(rows, bquote(hazard(.(rate)))), c(5, 15), 1e-6)
    }
  }
})

test_that("a clock that restarts begins a spell", {
  rows <- data.frame(
    id = 1,
    TIME = c(4, 9, 0, 3, 7),
    EVID = c(0, 0, 3, 0, 0),
    y = c(1, 0, NA, 1, 0),
    z = 1:5
  )
  occasions <- transform(rows, OCC = c(1, 1, 2, 2, 2))[-3, ]
  for (rate in unit_rates) {
    expect_within(exposure(rows, bquote(hazard(.(rate)))), c(4, 5, 3, 4), 1e-6)
    expect_within(exposure(occasions, bquote(hazard(.(rate)))), c(4, 5, 3, 4), 1e-6)
  }
  expect_warning(totals(rate_model(), rows[-3, ]), "goes back", class = "latentfim_warning_at_risk")
  rows$EVID[1:2] <- 2
  expect_warning(totals(rate_model(), rows), "restarts", class = "latentfim_warning_at_risk")
})

test_that("patients within hospitals are each at risk, however their rows are ordered", {
  trial <- with(
    survival::cgd,
    data.frame(id = center, patient = id, tstart, TIME = tstop, y = status)
  )
  wanted <- c(units = 128, events = 76, time = sum(trial$TIME - trial$tstart))
  numbered <- transform(trial, patient = ave(patient, id, FUN = function(x) match(x, unique(x))))
  by_time <- function(rows) rows[order(rows$id, rows$TIME), ]
  for (rows in list(trial, by_time(trial), numbered, by_time(numbered))) {
    for (right in expression(hazard(h), hazard(h, entry = tstart))) {
      expect_identical(totals(rate_model(right, nested = list(patient = "h")), rows), wanted)
    }
    expect_identical(totals(rate_model(quote(hazard(h, unit = patient))), rows), wanted)
  }
  expect_refusal(totals(rate_model(quote(hazard(h, entry = tstart))), trial), "at_risk", "overlaps")
  expect_warning(totals(rate_model(), trial), "`unit`", class = "latentfim_warning_at_risk")

  trial <- by_time(transform(trial, span = TIME - tstart, z = 1 + seq_along(y)))
  counts <- mixed_model(y ~ dpois(h * span), c(h = 0.003), "log", nested = list(patient = "h"))
  theta <- c(h = 0.002, omega2.h = 0.1, omega2.patient.h = 0.7)
  wanted <- logLik(fit_at(counts, trial, theta)) - sum(trial$y * log(trial$span))
  for (rate in unit_rates[1:2]) {
    model <- update(counts, eval(bquote(y ~ hazard(.(rate), entry = tstart))))
    expect_within(logLik(suppressMessages(fit_at(model, trial, theta))), wanted, 1e-5)
  }
})

test_that("each of a hospital's patients has compartments of its own", {
  rows <- data.frame(id = 1, bed = c(1, 2, 2, 1), TIME = c(0, 1, 6, 8), AMT = c(100, 50, 0, 0))
  rows$y <- c(NA, NA, 1, 0)
  found <- exposure(rows, quote(hazard(h + pk_conc(V = 10, Cl = 1), unit = bed)))
  expect_within(found, c(6, 8) + c(50, 100) * (1 - exp(-c(5, 8) / 10)), 1e-6)
})

test_that("occasions within a patient are one history", {
  rows <- data.frame(
    id = rep(1:2, each = 3),
    OCC = 1:3,
    TIME = c(4, 9, 15, 2, 3, 8),
    y = c(1, 0, 1)
  )
  model <- rate_model(nested = list(OCC = "h"), transform = "log")
  wanted <- c(units = 2, events = 4, time = 23)
  expect_identical(expect_silent(totals(model, rows)), wanted)
  expect_identical(suppressWarnings(totals(model, rows[c(3, 1, 2, 6, 5, 4), ])), wanted)
  rows$OCC <- 1:6
  expect_warning(totals(model, rows), "occasions", class = "latentfim_warning_at_risk")
  expect_identical(expect_silent(totals(update(model, y ~ hazard(h, unit = id)), rows)), wanted)
})

test_that("an interval at risk may span occasions that begin with resets", {
  rows <- data.frame(
    id = 1,
    OCC = rep(1:2, 2:3),
    TIME = c(0, 3, 12, 15, 20),
    EVID = c(4, 0, 4, 0, 0)
  )
  rows <- transform(rows, AMT = 25 * EVID, part = c(1, 1, 1, 1, 2), y = c(NA, 7, NA, 8, 1), z = 1)
  joint <- function(rate) {
    right <- bquote({
      level <- pk_conc(V = 10, Cl = Cl)
      endpoints(part, cp = level, death = hazard(.(rate)))
    })
    rate_model(right, c(h = 1, Cl = 1), "log", nested = list(OCC = "Cl"))
  }
  for (rate in unit_rates) {
    expect_within(model_values(joint(rate), rows)[[3]], 20, 1e-6)
    expect_false(is_joint(bind_data(joint(rate), rows, "id")))
  }
  wanted <- sum(100 * (1 - exp(-c(12, 8) / 10)))
  expect_within(model_values(joint(quote(h * level)), rows)[[3]], wanted, 1e-6)
})

test_that("rows that contradict the time at risk are refused or warned of", {
  rows <- data.frame(
    id = rep(1:3, each = 3),
    TIME = 1:3,
    y = c(0, 1, 1, 0, 0, 0, 1, 1, 1),
    from = 0
  )
  for (then in c("leave", "stay")) {
    expect_refusal(totals(rate_model(bquote(hazard(h, then = .(then)))), rows), "at_risk", "row")
  }
  expect_warning(totals(rate_model(), rows), "carried", class = "latentfim_warning_at_risk")
  model <- rate_model(quote(hazard(h, entry = from, then = "repeat")))
  expect_silent(totals(model, rows))
  expect_silent(totals(model, transform(rows, from = 1.5 * (id == 2))))
  late <- transform(rows, from = 4 * (id == 2))
  expect_warning(totals(model, late), "`entry`", class = "latentfim_warning_at_risk")
  expect_refusal(totals(model, transform(rows, from = 4)), "response", "before")

  causes <- data.frame(id = 1, TIME = c(2, 5), part = 1:2, y = c(1, 0))
  model <- rate_model(quote(endpoints(part, death = hazard(h, then = "leave"), cure = hazard(h))))
  expect_refusal(totals(model, causes), "at_risk", "row 2")
})

test_that("a row needs only the columns that its own endpoint reads", {
  cohort <- data.frame(id = rep(1:8, each = 2), part = c("marker", "death"), TIME = 50 + 1:16)
  cohort$y <- ifelse(cohort$part == "death", cohort$id %% 4 > 0, sin(1:16))
  for (name in c("age", "drug", "z")) {
    cohort[[name]] <- ifelse(cohort$part == "death", (name == "age") * 50 + (cohort$id > 4), NA)
  }
  right <- quote(endpoints(part, marker = a + b * TIME, death = hazard(h * (1 + z), entry = age)))
  model <- rate_model(right, c(a = 0, b = 0, h = 0.1), c(h = "log"), covariates = list(h = ~drug))
  fit <- fit_seeded(model, cohort)
  expect_within(coef(fit)[c("h", "h.drug")], c(3 / 20, log(20 / (2 * 48))), 1e-4)
  expect_identical(fit$data, cohort)
  found <- predict(fit, data.frame(TIME = c(55, 60)), "population", endpoint = "marker")
  expect_within(found, coef(fit)[["a"]] + coef(fit)[["b"]] * c(55, 60), 1e-10)
  rows <- data.frame(TIME = 55, age = 50, z = 0)
  expect_refusal(predict(fit, rows, "population", endpoint = "death"), "missing_column", "drug")
})

test_that("the row of an event needs nothing that only the concentrations read", {
  rows <- data.frame(
    id = 1,
    TIME = c(0, 3, 8, 12, 15),
    AMT = c(100, 0, 0, 100, 0),
    OCC = c(1, 1, 2, 2, 2)
  )
  rows <- transform(rows, part = c(1, 1, 2, 1, 1), y = c(NA, 7, 1, NA, 8), wt = 2, age = OCC)
  right <- quote(endpoints(part, cp = pk_conc(V = 5 * wt, Cl = Cl), fall = hazard(h)))
  model <- rate_model(
    right,
    c(h = 1, Cl = 1),
    "log",
    nested = list(OCC = "Cl"),
    covariates = list(Cl = ~age)
  )
  blanked <- rows
  blanked[3, c("OCC", "wt", "age")] <- NA
  expect_identical(model_values(model, blanked), model_values(model, rows))
})
