# One period's rows, with the concentration that its own dose gives in `wanted`.
period <- function(amount, start = 0, after = c(1, 2, 6, 12), id = 1, ...) {
  data.frame(
    id,
    TIME = start + c(0, after),
    AMT = c(amount, 0 * after),
    wanted = c(NA, bolus_curve(amount, after)),
    ...
  )
}

expect_own_doses <- function(data, causes = character()) {
  found <- suppressMessages(with_warnings(model_values(bolus_model(), data)))
  testthat::expect_equal(as.vector(found), data$wanted[data$AMT == 0])
  testthat::expect_identical(as.character(names(warned(found))), causes)
}

test_that("a clock that restarts with a dose begins a period, with a warning", {
  predose <- data.frame(id = 1, TIME = c(-0.5, 0), AMT = 0, wanted = 0)
  layouts <- list(
    same_dose = rbind(period(100), period(100), period(100)),
    other_dose = rbind(period(100), period(50, after = 3)),
    other_hour = rbind(period(100, 8), period(50, 9.5), period(70, 7)),
    predose = rbind(predose, period(100), predose, period(50)),
    unsampled = rbind(period(100), period(100)[1, ]),
    swapped = rbind(period(100)[c(1, 3, 2, 4, 5), ], period(50), period(9, id = 2)),
    reused = rbind(period(100), period(70, id = 2), period(50)),
    doses_last = rbind(period(100)[c(2:5, 1), ], period(70, id = 2), period(50)[c(2:5, 1), ])
  )
  for (data in layouts) {
    expect_own_doses(data, "new_period")
  }
  expect_warning(model_values(bolus_model(), layouts$reused), "row 11 \\(subject 1\\).*`EVID` 4")
})

test_that("a new period cancels the doses still to come, also after a reset", {
  data <- rbind(period(100, EVID = c(4, 0, 0, 0, 0)), period(50, EVID = c(1, 0, 0, 0, 0)))
  expect_own_doses(transform(data, ADDL = c(3, numeric(9)), II = c(24, numeric(9))), "new_period")
  expect_own_doses(transform(data, EVID = 4 * (AMT > 0)))
})

test_that("a column of occasions gives the periods in any order of the rows", {
  withr::local_seed(1)
  data <- do.call(
    rbind,
    lapply(1:6, function(id) {
      rbind(period(100, id = id, OCC = 1), period(50, 0.5 * (id %% 2), id = id, OCC = 2))
    })
  )
  for (rows in list(sample(60), order(data$id, data$TIME), order(data$AMT), 60:1)) {
    expect_own_doses(data[rows, ], "new_period")
    expect_own_doses(transform(data, EVID = 4 * (AMT > 0))[rows, ])
  }
})

test_that("shuffled rows, and doses above or below the samples, stay on one clock", {
  withr::local_seed(1)
  one <- data.frame(TIME = c(0, 1, 11, 12, 13, 30), AMT = c(100, 0, 0, 50, 0, 0))
  one$wanted <- bolus_curve(100, one$TIME) + (one$TIME > 12) * bolus_curve(50, one$TIME - 12)
  data <- cbind(id = rep(1:40, each = 6), one)
  orders <- list(sample(240), order(data$id, runif(240)), 240:1, order(data$AMT > 0))
  for (rows in c(orders, list(order(data$AMT == 0), order(data$id, data$AMT > 0), 1:240))) {
    expect_own_doses(data[rows, ])
    expect_own_doses(transform(data, OCC = 1 + (TIME >= 12))[rows, ])
    expect_own_doses(transform(data, EVID = sign(AMT) + 3 * (TIME == 0))[rows, ])
  }
})

test_that("where the order cannot show the periods, that is said", {
  twice <- rbind(period(100), period(100))
  expect_refusal(model_values(bolus_model(), twice[order(twice$AMT), ]), "dosing", "column `OCC`")
  resets <- transform(twice, AMT = AMT * 1:10, EVID = 4 * (AMT > 0))
  expect_refusal(
    suppressWarnings(model_values(bolus_model(), resets[order(resets$AMT), ])),
    "dosing",
    "column `OCC`"
  )
  expect_own_doses(transform(twice, wanted = 2 * wanted)[order(twice$TIME), ], "one_period")
  late_trough <- data.frame(id = 1, TIME = c(0, 1, 12.1, 12, 13), AMT = c(100, 0, 0, 100, 0))
  expect_own_doses(
    transform(late_trough, wanted = bolus_curve(100, TIME) * (1 + (TIME > 12) * exp(1.2))),
    "one_period"
  )
})

test_that("a fit warns of its periods once, and equals the fit with resets", {
  data <- transform(rbind(period(100), period(50)), y = wanted * (1 + sin(1:10) / 10))
  expect_warning(fit <- fit_seeded(bolus_model(), data), class = "latentfim_warning_new_period") |>
    suppressWarnings()
  marked <- suppressWarnings(fit_seeded(bolus_model(), transform(data, EVID = 4 * (AMT > 0))))
  expect_identical(coef(fit), coef(marked))
  expect_identical(expect_silent(residuals(fit)), residuals(marked))
})
