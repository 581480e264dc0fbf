# One compartment in the three forms that take their own paths, and as `pk_conc()`.
one_compartment <- function(start = c(k = 0.1, share = 0.5, lag = 1)) {
  with_slope <- function(slope) {
    block <- bquote({
      d / dt(a) <- .(slope)
      f(a) <- share
      alag(a) <- lag
      a
    })
    mixed_model(eval(call("~", quote(y), block)), start, "log")
  }
  list(
    mixed_model(y ~ pk_conc(1, k, lag = lag, bioavailability = share), start, "log"),
    with_slope(quote(-k * a)),
    with_slope(quote(-k * a + 1e-200)),
    with_slope(quote(-k * a * 1e13 / (1e13 + a)))
  )
}

test_that("EVID 5 replaces and EVID 6 multiplies, after the lag and with the bioavailability", {
  records <- data.frame(
    id = 1,
    TIME = c(0, 2, 2.5, 4, 5, 7),
    AMT = c(100, 10, 0, 0, 0, 0),
    EVID = c(1, 5, 0, 0, 5, 0)
  )
  for (model in one_compartment()) {
    expect_equal(model_values(model, records), c(50 * exp(-0.15), 5 * exp(-0.1), 0))
    scaled <- transform(records, EVID = c(1, 6, 0, 0, 2, 0))
    expect_equal(model_values(model, scaled), 50 * exp(-c(0.15, 0.3, 0.6)) * c(1, 5, 5))
    repeated <- transform(scaled, II = (EVID == 6) * 0.1, ADDL = (EVID == 6) * 19, AMT = AMT / 4)
    expect_equal(model_values(model, repeated)[[3]], 12.5 * exp(-0.6) * 1.25^20)
  }
})

test_that("replacing and multiplying have the derivatives of differences", {
  records <- records_of(c(2.2, 3.6, 5.5, 8, 12), TIME = c(0, 2, 6), AMT = c(100, 3, 20))
  records$EVID <- replace(0 * records$AMT, records$AMT > 0, c(1, 6, 5))
  for (model in one_compartment()[c(1, 4)]) {
    expect_differences(model, records)
  }
})

test_that("a negative CMT empties a compartment, which stays empty until it is turned on", {
  renal <- equations(
    {
      d / dt(blood) <- -k * blood
      d / dt(urine) <- fe * k * blood
      urine
    },
    c(k = 0.1, fe = 0.4)
  )
  excreted <- function(from, to) 40 * (exp(-0.1 * from) - exp(-0.1 * to))
  records <- data.frame(
    id = 1,
    TIME = c(0, 4, 4, 5, 6, 12, 12, 24),
    AMT = c(100, numeric(7)),
    EVID = c(1, 0, 2, 0, 2, 0, 2, 0),
    CMT = c(1, 2, -2, 2, 2, -2, 2, 2)
  )
  wanted <- c(excreted(0, 4), 0, excreted(6, 12), excreted(12, 24))
  expect_equal(model_values(renal, records), wanted)
  named <- transform(records, CMT = sub("2", "urine", CMT))
  expect_equal(model_values(renal, rbind(named, transform(named, id = 2))), rep(wanted, 2))
  expect_refusal(
    model_values(renal, transform(records, CMT = CMT - (CMT < 0))),
    "unsupported",
    "off"
  )
})

test_that("turning a compartment off ends its infusion, and a dose turns it on", {
  records <- data.frame(
    id = 1,
    TIME = c(0, 2, 3, 4, 5, 8),
    AMT = c(100, 0, 0, 0, 10, 0),
    RATE = c(5, 0, 0, 0, 0, 0),
    EVID = c(1, 0, 2, 0, 1, 0),
    CMT = c(1, 1, -1, 1, 1, 1)
  )
  for (model in one_compartment()) {
    expect_equal(model_values(model, records), c(50 * -expm1(-0.1), 0, 5 * exp(-0.2)))
  }
})

test_that("SS 2 adds a dose's effect to states that are not zero without doses", {
  turnover <- equations(
    {
      d / dt(pool) <- made - k * pool
      pool(0) <- 20
      pool
    },
    c(made = 1, k = 0.2)
  )
  times <- c(12.2, 14, 30)
  left <- function(amount, since) amount * exp(-0.2 * since) / -expm1(-0.2 * 24)
  records <- records_of(times, TIME = c(0, 12), AMT = c(100, 50), II = 24, SS = 1:2)
  expect_equal(model_values(turnover, records), 5 + left(100, times) + left(50, times - 12))
  expect_equal(
    model_values(turnover, records[-1, ]),
    5 + 15 * exp(-0.2 * times) + left(50, times - 12)
  )
  expect_differences(turnover, records)
  endless <- records_of(times, TIME = 12, AMT = 0, RATE = 3, SS = 2)
  expect_equal(model_values(turnover, endless), 5 + 15 * exp(-0.2 * times) * (1 + exp(2.4)))
  expect_warning(
    model_values(one_compartment()[[4]], records),
    class = "latentfim_warning_superposition"
  )
})

test_that("a state that only accumulates starts afresh at a steady state", {
  tallied <- function(slope, value) {
    block <- bquote({
      d / dt(a) <- -k * a
      d / dt(tally) <- .(slope)
      .(value)
    })
    mixed_model(eval(call("~", quote(y), block)), c(k = 0.01), "log")
  }
  times <- c(1, 5, 30)
  records <- records_of(times, II = 12, SS = 1)
  peak <- 100 / -expm1(-0.12)
  expect_equal(model_values(tallied(quote(a), quote(a)), records), peak * exp(-0.01 * times))
  for (power in 1:2) {
    area <- tallied(bquote(a^.(power)), quote(tally))
    wanted <- peak^power * -expm1(-0.01 * power * times) / (0.01 * power)
    expect_equal(model_values(area, records), wanted, tolerance = 1e-7)
    expect_differences(area, records)
  }
  # A balance of what enters and leaves has a steady state, though no equation reads it.
  body <- equations(
    {
      d / dt(a) <- 2 - k * a
      d / dt(balance) <- 2 - k * a
      balance
    },
    c(k = 0.1)
  )
  endless <- records_of(times, AMT = 1e-12, II = 12, SS = 1)
  expect_equal(model_values(body, endless), rep(20, 3), tolerance = 1e-7)
})

test_that("a column is not read as a duration in silence where it may mean something else", {
  model <- mixed_model(y ~ pk_conc(V, Cl), c(V = 10, Cl = 2))
  records <- data.frame(id = 1, TIME = 0:1, AMT = c(100, 0))
  infused <- 100 / 8 / 2 * -expm1(-0.2)
  doubtful <- list(
    cbind(records, RATE = 0, DUR = c(8, 0)),
    cbind(records, RATE = 0, TINF = c(8, 0)),
    cbind(records, DUR = 8)
  )
  for (data in doubtful) {
    expect_warning(values <- model_values(model, data), class = "latentfim_warning_duration")
    expect_equal(values, infused)
  }
  expect_message(
    model_values(model, cbind(records, DUR = c(8, NA))),
    class = "latentfim_message_duration"
  )
  expect_silent(model_values(model, cbind(records, RATE = NA, TINF = 8)))
})
