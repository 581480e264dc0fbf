# One model in three forms, which take three paths: closed form, matrix exponential and steps.
two_states <- function(
  elimination,
  start = c(ka = 1.2, k = 0.25, lag = 0.7, share = 0.6, D = 2.2)
) {
  block <- bquote({
    d / dt(depot) <- -ka * depot
    d / dt(central) <- ka * depot - .(elimination)
    f(depot) <- share
    alag(depot) <- lag
    dur(depot) <- D
    rate(central) <- 10 * D
    central
  })
  mixed_model(eval(call("~", quote(y), block)), start, "log")
}
forms <- function(...) {
  list(
    two_states(quote(k * central), ...),
    two_states(quote(k * central - 1e-200), ...),
    two_states(quote(k * central * 1e13 / (1e13 + central)), ...)
  )
}
closed_form <- function(start) {
  mixed_model(
    y ~ pk_conc(
      1,
      k,
      ka,
      lag = ifelse(CMT == 1, lag, 0),
      bioavailability = ifelse(CMT == 1, share, 1),
      rate = 10 * D,
      duration = D
    ),
    start,
    "log"
  )
}

times <- c(0.4, 1.3, 2.6, 5.3, 9.1, 14.2, 30.3)
kinds <- list(
  modelled = records_of(times, TIME = c(0, 2), CMT = 1:2, RATE = -2:-1, II = 7, ADDL = 2),
  recorded = records_of(
    times,
    TIME = c(0, 2, 4),
    CMT = c(1, 1, 2),
    RATE = c(30, 0, 0),
    TINF = c(0, 3, 0)
  ),
  steady = records_of(times, CMT = 1:2, RATE = -2:-1, II = c(6, 8), SS = 1:2, ADDL = 1:0),
  overlapping = records_of(times, RATE = c(-2, 12), CMT = 1:2, II = c(0.9, 2), SS = 1:2),
  long = records_of(c(times, 400.3, 403.1, 900.6), RATE = -2, II = 4, ADDL = 200),
  crowded = records_of(c(40.35, 41.05, 60.25), II = 0.1, ADDL = 500)
)

test_that("every form gives deSolve's values for every kind of dose", {
  skip_if_not_installed("deSolve")
  models <- forms()
  for (records in kinds) {
    wanted <- solve_equations(models[[1]]$formula, models[[1]]$start, records, earlier = 100)
    for (model in c(models, list(closed_form(models[[1]]$start)))) {
      expect_lt(max(abs(quietly(model_values(model, records)) - wanted) / pmax(wanted, 1)), 1e-7)
    }
  }
})

test_that("lags, durations, rates and bioavailability have the closed form's derivatives", {
  for (records in kinds[c("modelled", "steady", "overlapping", "long")]) {
    models <- forms()
    expect_differences(models[[1]], records)
    wanted <- derivatives_of(models[[1]], records)
    for (model in models[-1]) {
      expect_same_derivatives(quietly(derivatives_of(model, records)), wanted, 1e-3)
    }
  }
})

test_that("a steady state may have a lag of many intervals", {
  records <- records_of(times, II = 3, SS = 1)
  start <- c(ka = 1.2, k = 0.25, lag = 10.1, share = 0.6, D = 2.2)
  given <- 10.1 - 3 * (0:200)
  after <- function(time) pmax(time - given, 0)
  curve <- function(time) 60 * 1.2 / 0.95 * sum(exp(-0.25 * after(time)) - exp(-1.2 * after(time)))
  for (model in c(forms(start), list(closed_form(start)))) {
    expect_within(model_values(model, records), vapply(times, curve, 0), 1e-7)
  }
})

saturable <- equations(
  {
    d / dt(x) <- -Vmax * x / (Km + x)
    x
  },
  c(Vmax = 10, Km = 400)
)

test_that("a nonlinear steady state repeats itself, however slowly it is reached", {
  for (interval in c(24, 10.5)) {
    # Over one interval the amount falls by the dose, which the closed form solves for the trough.
    trough <- 100 / expm1((10 * interval - 100) / 400)
    records <- records_of(c(0, interval), II = interval, SS = 1)
    expect_within(model_values(saturable, records), trough + c(100, 0), 1e-6)
    expect_differences(update(saturable, start = c(Vmax = 20)), records)
  }
  plateau <- records_of(0, AMT = 0, RATE = 8, SS = 1)
  expect_within(model_values(saturable, plateau), 400 * 8 / 2, 1e-7)
})

test_that("where there is no steady state, that is the error", {
  too_much <- list(records_of(1, II = 9, SS = 1), records_of(1, AMT = 0, RATE = 11, SS = 1))
  for (records in too_much) {
    records$y <- c(NA, 1)
    expect_refusal(fit_seeded(saturable, records), "unsolved", "subject 1 there is no steady state")
  }
})

test_that("additional doses take the bioavailability in force, and keep their own route", {
  records <- data.frame(
    id = 1,
    TIME = c(0, 1, 5, 9),
    AMT = c(100, 0, 0, 0),
    II = c(4, 0, 0, 0),
    ADDL = c(2, 0, 0, 0),
    CMT = c(1, 0, 0, 0),
    fed = c(1, 1, 0.5, NA)
  )
  left <- function(time) {
    sum(c(100, 50, 100) * exp(-0.1 * (time - c(0, 4, 8))) * (time > c(0, 4, 8)))
  }
  models <- list(
    mixed_model(y ~ pk_conc(1, k, bioavailability = fed * (CMT == 1)), c(k = 0.1)),
    equations(
      {
        d / dt(x) <- -k * x * 1e13 / (1e13 + x)
        f(x) <- fed * (CMT == 1)
        x
      },
      c(k = 0.1)
    )
  )
  for (model in models) {
    expect_within(model_values(model, records), vapply(c(1, 5, 9), left, 0), 1e-7)
  }
})

test_that("a compartment is named by number, by name, by ADM or by an old EVID", {
  records <- records_of(times, TIME = 0:1, CMT = 1:2)
  plain <- records[c("id", "TIME", "AMT")]
  codes <- list(
    cbind(plain, cmt = c("central", "depot", "Central")[records$CMT + 1]),
    cbind(plain, ADM = records$CMT),
    cbind(plain, EVID = c(0, 101, 201)[records$CMT + 1])
  )
  for (model in list(forms()[[3]], mixed_model(y ~ pk_conc(1, k, ka), c(k = 0.2, ka = 1)))) {
    for (data in codes) {
      expect_identical(quietly(model_values(model, data)), model_values(model, records))
    }
  }
})

test_that("an infusion may be started and ended by old codes", {
  old <- data.frame(id = 1, TIME = c(0, 1, 4, 6), AMT = c(25, 0, -25, 0), EVID = c(10101, 0))
  wanted <- model_values(saturable, records_of(c(1, 6), RATE = 25))
  expect_equal(model_values(saturable, old), wanted)
  expect_refusal(model_values(saturable, old[-3, ]), "dosing", "no later row that ends it")
})

test_that("pk_conc() takes doses into its peripheral compartments", {
  start <- c(V = 10, Cl = 2, Q = 3, V2 = 20, Q2 = 1, V3 = 30)
  model <- mixed_model(y ~ pk_conc(V, Cl, Q = Q, V2 = V2, Q2 = Q2, V3 = V3), start)
  same <- y ~ {
    d / dt(a) <- -(Cl + Q + Q2) / V * a + Q / V2 * b + Q2 / V3 * c
    d / dt(b) <- Q / V * a - Q / V2 * b
    d / dt(c) <- Q2 / V * a - Q2 / V3 * c
    a / V
  }
  records <- records_of(times, TIME = 0:2, CMT = 1:3, RATE = c(0, 40, 0))
  skip_if_not_installed("deSolve")
  expect_within(model_values(model, records), solve_equations(same, start, records), 1e-8)
})

test_that("doses that the model cannot give, or may not mean, are named", {
  values <- function(model, ...) model_values(model, records_of(times, ...))
  expect_refusal(values(saturable, RATE = -2), "dosing", "Give the model `dur\\(x\\)`")
  expect_refusal(values(saturable, CMT = 2), "unsupported", "It has 1 \\(x\\)")
  expect_refusal(values(saturable, RATE = 10, TINF = 3), "dosing", "`TINF` is not `AMT` over")
  oral <- mixed_model(y ~ pk_conc(1, k, ka, bioavailability = share), c(k = 1, ka = 2, share = 0.5))
  expect_warning(values(oral, CMT = 1:2), "every route", class = "latentfim_warning_routes")
  expect_warning(values(oral, CMT = 2), "No dose enters the depot")
  data <- transform(kinds$recorded, y = ifelse(AMT > 0, NA, 1))
  unused <- with_warnings(bind_data(forms()[[1]], data, "id"))
  expect_match(conditionMessage(warned(unused)$unused_part), "no dose has `RATE` -2")
})
