days <- function(x) as.difftime(x, units = "days")
hours <- function(x) as.difftime(x, units = "hours")
at <- function(fit, ...) unname(predict(fit, data.frame(...), level = "population"))

test_that("new durations are converted to the fitted unit, in the formula and in covariates", {
  data <- transform(orthodont, age = days(age), wait = days(match(id, unique(id))))
  fit <- fit_seeded(line_model(covariates = list(a = ~wait)), data)
  wanted <- sum(coef(fit)[c("a", "b", "a.wait")] * c(1, 8, 2))
  expect_equal(at(fit, age = hours(192), wait = hours(48)), wanted)
  expect_equal(at(fit, age = 8, wait = 2), wanted)
  expect_equal(suppressMessages(at(fit, age = "192:00", wait = 2)), wanted)
  plain <- fit_seeded(line_model(), orthodont)
  expect_warning(at(plain, age = hours(192)), "`age`.*hours", class = "latentfim_warning_unit")
})

test_that("dosing records share the unit of TIME, which is the fitted one in new data", {
  data <- data.frame(id = 1, TIME = hours(c(0, 1, 9, 30)), AMT = c(100, 0, 0, 0))
  repeated <- transform(data, ADDL = c(1, 0, 0, 0), II = days(c(1, 0, 0, 0)))
  expect_equal(model_values(bolus_model(), repeated)[[3]], sum(bolus_curve(100, c(30, 6))))
  fit <- suppressWarnings(fit_seeded(bolus_model(), cbind(data, y = c(NA, 9, 4.2, 0.4))))
  expect_equal(at(fit, time = days(c(0, 1.25)), AMT = c(100, 0))[[2]], fitted(fit)[[3]])
})

test_that("a formula does not combine durations in different units", {
  data <- transform(orthodont, age = days(age), onset = hours(age))
  model <- mixed_model(y ~ a + b * (age - onset), c(a = 15, b = 1), random = "a")
  expect_refusal(fit_seeded(model, data), "unit", "`age` is in days and `onset` is in hours")
})

test_that("clock times and dates are hours", {
  values <- function(...) {
    suppressMessages(model_values(bolus_model(), data.frame(id = 1, AMT = c(100, 0, 0), ...)))
  }
  wanted <- bolus_curve(100, c(1.5, 28))
  clock <- c("22:00", "23:30", "02:00")
  dates <- as.Date("2024-02-28") + c(0, 0, 2)
  expect_equal(values(TIME = c("8:00", "9:30:00", "36:00")), wanted)
  expect_equal(values(TIME = factor(c("8:00", "9.5", "36:00"))), wanted)
  expect_equal(values(TIME = as.POSIXct(paste(dates, clock), tz = "UTC")), wanted)
  for (date in list(dates, format(dates), format(dates, "%m/%d/%y"), format(dates, "%d.%m.%Y"))) {
    expect_equal(values(TIME = clock, DATE = date), wanted)
  }
  expect_equal(values(TIME = clock, DATE = c(1, 1, 3)), wanted)
  expect_equal(values(TIME = clock, DATE = c("28FEB2024", "28 February 24", "1-Mar-2024")), wanted)
  either <- c("1/2/24", "1/2/24", "3/2/24")
  expect_equal(values(TIME = clock, DAT1 = either), wanted)
  expect_refusal(values(TIME = clock, DATE = either), "date", "month or the day first")
  expect_refusal(values(TIME = clock, DATE = c(1, NA, 3)), "date", "row 2")
  expect_refusal(values(TIME = c(0, 1.5, 28), DATE = dates), "unsupported", "calendar date")
  expect_warning(values(TIME = clock), "row 3.*midnight", class = "latentfim_warning_clock")
  skip_if_not_installed("data.table")
  data <- data.frame(id = 1, AMT = c(100, 0))
  data$TIME <- data.table::as.ITime(c("8:00", "9:30"))
  expect_equal(suppressMessages(model_values(bolus_model(), data)), wanted[[1]])
})

test_that("a fit to dated clock times can be plotted and simulated", {
  data <- data.frame(
    id = 1,
    DATE = c(1, 1, 2, 2),
    TIME = c("22:00", "23:00", "7:00", "20:00"),
    AMT = c(100, 0, 0, 0),
    y = c(NA, 9, 4.2, 1)
  )
  fit <- suppressMessages(suppressWarnings(fit_seeded(bolus_model(), data)))
  expect_equal(range(plot(fit, type = "individual")$data$x), c(0, 22))
  expect_equal(suppressMessages(predict(fit, data))[-1], fitted(fit))
  expect_identical(dim(simulate(fit, seed = 1)), c(3L, 1L))
})
