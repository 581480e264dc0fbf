# The concentrations by numerical integration, from NONMEM's meanings alone. Steady state is 150
# doses.
solve_records <- function(records, p) {
  for (item in setdiff(c("EVID", "RATE", "II", "ADDL", "SS"), names(records))) {
    records[[item]] <- 0
  }
  p <- modifyList(list(Q = 0, V2 = 1, Q2 = 0, V3 = 1, lag = 0, bioavailability = 1), as.list(p))
  target <- if (is.null(p$ka)) 2 else 1
  vapply(
    which(records$AMT == 0 & records$EVID == 0 & records$SS == 0),
    function(row) {
      past <- records[
        max(1, which(seq_len(nrow(records)) < row & (records$EVID >= 3 | records$SS == 1))):row,
      ]
      now <- records$TIME[[row]]
      doses <- do.call(
        rbind,
        lapply(which(past$AMT > 0), function(k) {
          periods <- c(if (past$SS[k] > 0) -150:-1, 0:past$ADDL[k])
          times <- past$TIME[k] + past$II[k] * periods
          data.frame(
            start = times[periods <= 0 | times < now] + p$lag,
            amount = past$AMT[k] * p$bioavailability,
            rate = past$RATE[k]
          )
        })
      )
      doses <- doses[doses$start <= now, ]
      if (!NROW(doses)) {
        return(0)
      }
      doses$end <- doses$start + ifelse(doses$rate > 0, doses$amount / doses$rate, 0)
      cuts <- sort(unique(c(doses$start, pmin(doses$end, now), now)))
      ka <- if (is.null(p$ka)) 0 else p$ka
      rates <- rbind(
        c(-ka, 0, 0, 0),
        c(ka, -(p$Cl + p$Q + p$Q2) / p$V, p$Q / p$V2, p$Q2 / p$V3),
        c(0, p$Q / p$V, -p$Q / p$V2, 0),
        c(0, p$Q2 / p$V, 0, -p$Q2 / p$V3)
      )
      state <- numeric(4)
      for (k in seq_along(cuts)) {
        state[target] <- state[target] + sum(doses$amount[doses$start == cuts[k] & doses$rate == 0])
        if (k == length(cuts)) {
          break
        }
        input <- replace(
          numeric(4),
          target,
          sum(doses$rate[doses$start <= cuts[k] & doses$end > cuts[k]])
        )
        change <- function(t, x, parms) list(rates %*% x + input)
        state <- deSolve::lsoda(
          state,
          c(0, cuts[k + 1] - cuts[k]),
          change,
          NULL,
          rtol = 1e-11,
          atol = 1e-11
        )[2, -1]
      }
      state[[2]] / p$V
    },
    numeric(1)
  )
}

table_of <- function(text) utils::read.table(text = text, header = TRUE)
schedules <- list(
  doses = table_of(
    "TIME AMT \n 0 0 \n 0 100 \n 0 0 \n 0.3 0 \n 5 0 \n 5 50 \n 5 20 \n 5.2 0 \n 9 0 \n 40 0"
  ),
  infusions = table_of(
    "TIME AMT RATE \n 0 100 20 \n 1 0 0 \n 2 60 10 \n 3 30 0 \n 4.5 0 0 \n 7 0 0 \n 12 0 0"
  ),
  additional = table_of(
    "TIME AMT RATE II ADDL \n 0 100 0 6 4 \n 2 40 20 5 3 \n 6 0 0 0 0 \n 13 0 0 0 0 \n 50 0 0 0 0"
  ),
  resets = table_of(
    "TIME AMT EVID II ADDL \n 0 100 1 4 9 \n 5 0 0 0 0 \n 6 0 3 0 0 \n 9 0 0 0 0
    10 50 1 0 0 \n 11 0 2 0 0 \n 12 0 0 0 0 \n 0 80 4 0 0 \n 2 0 0 0 0"
  ),
  steady = table_of(
    "TIME AMT RATE II SS ADDL \n 0 500 0 0 0 0 \n 1 100 0 8 1 1 \n 1.2 0 0 0 0 0 \n 12 0 0 0 0 0
    20 60 10 7 2 0 \n 20.2 0 0 0 0 0 \n 31 0 0 0 0 0"
  )
)
one <- c(V = 10, Cl = 3)
two <- c(one, Q = 4, V2 = 12)
fast <- with(as.list(two), max(Re(polyroot(c(Cl * Q / (V * V2), -(Cl / V + Q / V + Q / V2), 1)))))
three <- c(two, Q2 = 1, V3 = 20)
three_rates <- with(as.list(three), {
  central <- c(Cl + Q + Q2, -Q, -Q2) / V
  eigen(cbind(central, c(-Q, Q, 0) / V2, c(-Q2, 0, Q2) / V3))$values
})
routes <- list(
  one,
  two,
  c(one, ka = 1.2),
  c(two, ka = 1.2),
  c(two, lag = 0.7, bioavailability = 0.6),
  c(one, ka = 0.9, lag = 2.6, bioavailability = 1.3),
  c(one, ka = 0.3),
  c(two, ka = fast),
  c(two, ka = 0.1 / fast),
  c(three, ka = three_rates[[2]]),
  c(two, Q2 = 4, V3 = 12),
  c(two, Q2 = 1, V3 = 3, ka = 1 / 3),
  c(two, ka = fast * 1.0011),
  three,
  c(three, ka = 1.2, lag = 0.7, bioavailability = 0.6),
  c(three, ka = three_rates[[1]]),
  c(three, ka = three_rates[[3]] * (1 + 1e-9)),
  # Compartments that are all but cut off, with every rate the same.
  c(one, Q = 3e-11, V2 = 1e-10, ka = 0.3),
  c(one, Q = 3e-11, V2 = 1e-10, Q2 = 3e-11, V3 = 1e-10, ka = 0.3),
  c(two, Q2 = 1e-9, V3 = 1e-9 / fast),
  c(one, Q = 400, V2 = 1, Q2 = 0.01, V3 = 0.1)
)
route_model <- function(p, ...) {
  mixed_model(
    eval(call("~", quote(y), as.call(c(quote(pk_conc), sapply(names(p), as.name))))),
    p,
    "log",
    ...
  )
}

test_that("every route and kind of record agrees with deSolve, also where rates coincide", {
  skip_if_not_installed("deSolve")
  items <- c("TIME", "AMT", "EVID", "RATE", "II", "ADDL", "SS")
  # All the schedules as subjects of one data set, so that their lanes differ.
  all <- do.call(
    rbind,
    Map(
      function(records, id) {
        records[setdiff(items, c(names(records), "EVID"))] <- 0
        if (is.null(records$EVID)) {
          records$EVID <- as.integer(records$AMT > 0)
        }
        cbind(id, records[items])
      },
      schedules,
      seq_along(schedules)
    )
  )
  for (p in routes) {
    wanted <- unlist(lapply(schedules, solve_records, p), use.names = FALSE)
    expect_lt(
      max(abs(model_values(route_model(p), all) - wanted) / pmax(wanted, 0.01)),
      1e-7,
      label = toString(p)
    )
  }
})

test_that("an endless infusion is its plateau, then decays", {
  records <- data.frame(id = 1, TIME = c(0, 0, 2), AMT = 0, RATE = c(6, 0, 0), SS = c(1, 0, 0))
  expect_equal(model_values(route_model(one), records), 6 / 3 * exp(-0.3 * c(0, 2)))
})

test_that("derivatives are those of differences", {
  skip_if_not_installed("numDeriv")
  data <- cbind(id = 1, schedules$steady, y = ifelse(schedules$steady$AMT > 0, NA, 4))
  for (p in routes[5:15]) {
    model <- route_model(p, random = NULL, fixed = c(sigma2 = 1))
    log_likelihood <- function(theta) {
      sum(dnorm(4, model_values(model, data, setNames(theta, names(p))), log = TRUE))
    }
    wanted <- -numDeriv::hessian(log_likelihood, p, method.args = list(d = 0.05))
    expect_same_information(fim(model, data, "id", p, "observed"), wanted, 1e-6)
  }
})

test_that("rates that vary take the row that ends each stretch, and doses their own row's", {
  records <- data.frame(
    id = 1,
    TIME = c(0, 2, 3, 5),
    AMT = c(100, 0, 100, 0),
    renal = c(9, 1, 2, 3),
    share = c(0.5, NA, 1, NA)
  )
  model <- mixed_model(y ~ pk_conc(V, Cl * renal, bioavailability = ifelse(AMT > 0, share, 0)), one)
  first <- 50 * exp(-0.3 * 2)
  expect_equal(
    model_values(model, transform(records, share = replace(share, c(2, 4), 7))),
    c(first, (first * exp(-0.6) + 100) * exp(-1.8)) / 10
  )
  expect_refusal(
    model_values(model, transform(records, share = 1, renal = c(1, 1, NA, 2))),
    "missing_value",
    "`renal`.*row 3"
  )
})

test_that("two and three compartments carry their amounts across a change of rates", {
  skip_if_not_installed("deSolve")
  records <- data.frame(id = 1, TIME = c(0, 1, 2.5, 4, 9), AMT = c(100, 0, 0, 0, 0), renal = 1:5)
  for (p in list(c(two, Q2 = 0, V3 = 1), three, c(two, Q2 = 4, V3 = 12))) {
    model <- mixed_model(y ~ pk_conc(V, Cl * renal, ka, Q, V2, Q2 = Q2, V3 = V3), c(p, ka = 1.2))
    change <- function(t, x, renal) {
      flows <- p[c("Q", "Q2")] * (x[[2]] / p[["V"]] - x[3:4] / p[c("V2", "V3")])
      list(c(
        -1.2 * x[[1]],
        1.2 * x[[1]] - renal * p[["Cl"]] / p[["V"]] * x[[2]] - sum(flows),
        flows
      ))
    }
    advance <- function(x, row) {
      times <- records$TIME[row - 1:0]
      deSolve::lsoda(x, times, change, records$renal[[row]], rtol = 1e-11, atol = 1e-11)[2, -1]
    }
    states <- Reduce(advance, 2:5, c(100, 0, 0, 0), accumulate = TRUE)[-1]
    expect_within(model_values(model, records), sapply(states, `[[`, 2) / p[["V"]], 1e-7)
  }
  expect_refusal(mixed_model(y ~ pk_conc(V, Cl, Q2 = 1, V3 = 1), one), "formula", "third")
})

test_that("compartments with no flow to them change nothing", {
  records <- cbind(id = 1, schedules$steady)
  model <- mixed_model(y ~ pk_conc(V, Cl, Q = 0, V2 = 1, Q2 = 0, V3 = 2), one)
  expect_within(model_values(model, records), model_values(route_model(one), records), 1e-10)
})

as_records <- function(data) {
  doses <- transform(data[!duplicated(data$id), ], time = 0, conc = NA, amt = 320)
  records <- rbind(doses, transform(data, amt = NA))
  records[order(records$id), ]
}

test_that("the paper's model as dosing records gives its formula's answer", {
  data <- pk_data(50)
  model <- mixed_model(conc ~ pk_conc(V, Cl, ka), pk_start, "log")
  fit <- expect_silent(fit_seeded(model, as_records(data)))
  expect_same_maximum(fit, fit_seeded(pk_model(), data))
  expect_identical(nobs(fit), 500L)
  design <- pk_design(1)
  control <- saem_control(seed = 1)
  expect_within(
    expected_fim(
      model,
      as_records(cbind(design, conc = NA)),
      pk_truth,
      precision = 0.05,
      control = control
    )$RSE,
    expected_fim(pk_model(), design, pk_truth, precision = 0.05, control = control)$RSE,
    0.01
  )
  draws <- simulate(model, data = as_records(data), group = "id", theta = pk_truth)[[1]]
  expect_identical(is.na(draws), !is.na(as_records(data)$amt))
})

test_that("Phenobarb has its exact values", {
  infants <- with(nlme::Phenobarb, data.frame(id = Subject, TIME = time, AMT = dose, DV = conc, Wt))
  model <- mixed_model(
    DV ~ pk_conc(V = V, Cl = Cl),
    c(V = 1, Cl = 0.01),
    "log",
    covariates = list(V = ~ log(Wt), Cl = ~ log(Wt))
  )
  fit <- fit_seeded(model, infants)
  # From an adaptive grid of 101^2 nodes and Newton's method, without this package.
  exact <- c(1.0322453, 0.0044092226, 0.92006818, 1.1162324, 0.033060064, 0.045896425, 7.2659299)
  expect_lt(max(abs(coef(fit) - exact) / se(fit)), 0.05)
  expect_message(
    shuffled <- fit_seeded(model, infants[rev(seq_len(nrow(infants))), ]),
    "order of time"
  )
  expect_identical(coef(shuffled), coef(fit))
})

test_that("a concentration can feed another model", {
  records <- cbind(id = 1, schedules$doses)
  conc <- model_values(route_model(one), records)
  expect_equal(
    model_values(
      mixed_model(y ~ dpois(e * pk_conc(V, Cl) / (2 + pk_conc(V, Cl))), c(one, e = 5)),
      records
    ),
    5 * conc / (2 + conc)
  )
})

test_that("what is not supported, or contradicts itself, is refused by name", {
  refuse <- function(cause, pattern, ...) {
    data <- modifyList(
      data.frame(id = 1, TIME = 0:2, AMT = c(10, 0, 0), y = c(NA, 1, 1)),
      list(...)
    )
    expect_refusal(fit_seeded(route_model(one), data), cause, pattern)
  }
  refuse("dosing", "`RATE`.*modelled", RATE = c(-2, 0, 0))
  refuse("unsupported", "`cmt` sends a dose", cmt = c(2, 1, 1))
  refuse("unsupported", "`CMT` takes a sample", CMT = c(1, 1, 2))
  refuse("unsupported", "`DVID` marks several endpoints", DVID = c(0, 1, 2))
  refuse("dosing", "`TINF` is negative", TINF = c(-1, NA, NA))
  refuse("unsupported", "`CENS`.*censored = ", CENS = c(0, 0, 1))
  refuse("unsupported", "`SS`", SS = c(3, 0, 0))
  refuse("unsupported", "`EVID`", EVID = c(8, 0, 0))
  refuse("dosing", "`ADDL` has no interval", ADDL = c(2, 0, 0))
  refuse("dosing", "`AMT` is given for a row that is no dose", EVID = 0)
  refuse("dosing", "both a dose and a response", y = 1)
  refuse("dosing", "`TIME` and `time`", time = 3:5)
  refuse("missing_column", "`AMT`", AMT = NULL)
  refuse("limit", "ADDL", ADDL = c(1e12, 0, 0), II = c(1, 0, 0))
  expect_refusal(mixed_model(y ~ pk_conc(V, Cl, Q = 1), one), "formula", "both `Q` and `V2`")
  expect_refusal(pk_conc(1, 1), "formula", "inside the formula")
})

test_that("RxODE's EVID 101 is a dose", {
  records <- data.frame(id = 1, TIME = c(0, 2), AMT = c(100, 0), EVID = c(101, 0))
  expect_equal(model_values(bolus_model(), records), bolus_curve(100, 2))
})
