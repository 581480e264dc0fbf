# Inputs that depend on time. Each reads a `centre`, a `width`, a `period` or a `level` in (0, 1).
# `left(t, k)` is its integral from 0 to `t`, with each moment's share decayed at the rate `k`.
decayed <- function(from, to, t, k) {
  kept <- function(s) exp(-k * (t - pmin(pmax(s, 0), t)))
  (kept(to) - kept(from)) / k
}
inputs <- list(
  night = list(
    rate = quote(ifelse(cos(2 * pi * t / period) > level, 1, 0)),
    left = function(t, k) {
      half <- acos(level) * period / (2 * pi)
      sum(decayed(period * 0:500 - half, period * 0:500 + half, t, k))
    }
  ),
  crest = list(
    rate = quote(pmax(0, cos(2 * pi * t / period) - level)),
    left = function(t, k) {
      w <- 2 * pi / period
      ends <- pmin(pmax(outer(period * 0:500, c(-1, 1) * acos(level) / w, `+`), 0), t)
      whole <- exp(-k * (t - ends)) * (k * cos(w * ends) + w * sin(w * ends)) / (k^2 + w^2)
      sum(whole[, 2] - whole[, 1] - level * decayed(ends[, 1], ends[, 2], t, k))
    }
  ),
  chirp = list(
    rate = quote(((t / period)^2) %% 40 < level),
    left = function(t, k) {
      sum(decayed(period * sqrt(40 * 0:999), period * sqrt(40 * 0:999 + level), t, k))
    }
  ),
  stairs = list(
    rate = quote(floor(sqrt(t / period))),
    left = function(t, k) sum(decayed(period * (1:99)^2, Inf, t, k))
  ),
  window = list(
    rate = quote((abs(log(t / centre)) < width / centre) / width),
    left = function(t, k) {
      decayed(centre * exp(-width / centre), centre * exp(width / centre), t, k) / width
    }
  ),
  bell = list(
    rate = quote(exp(-(t - centre)^2 / (2 * width^2)) / width),
    left = function(t, k) {
      mass <- diff(pnorm(c(0, t), centre + k * width^2, width))
      sqrt(2 * pi) * exp(-k * (t - centre) + (k * width)^2 / 2) * mass
    }
  ),
  delayed = list(
    rate = quote(dgamma(t - centre, 3, 1 / width)),
    left = function(t, k) {
      exp(-k * (t - centre)) * pgamma(t - centre, 3, 1 / width - k) / (1 - k * width)^3
    }
  ),
  sudden = list(
    rate = quote(dexp(t - centre, 1 / width)),
    left = function(t, k) exp(-k * (t - centre)) * pexp(t - centre, 1 / width - k) / (1 - k * width)
  )
)

random_settings <- function(count) {
  data.frame(
    id = seq_len(count),
    centre = runif(count, 20, 400),
    width = 10^runif(count, -3, 0.7),
    period = runif(count, 4, 100),
    level = runif(count, 0, 0.9999),
    decay = 10^runif(count, -3, -1.5)
  )
}

left_by <- function(input, rows) {
  vapply(
    split(rows, seq_len(nrow(rows))),
    function(row) {
      `environment<-`(input$left, list2env(row, parent = environment(input$left)))(
        row$TIME,
        row$decay
      )
    },
    0,
    USE.NAMES = FALSE
  )
}

forced <- function(block, start = c(a = 2), ...) {
  mixed_model(eval(call("~", quote(y), block), baseenv()), start, "log", ...)
}

test_that("random forced systems have their closed forms, by every method", {
  withr::local_seed(1)
  for (name in names(inputs)) {
    rows <- random_settings(25)[rep(1:25, each = 2), ]
    rows$TIME <- c(apply(matrix(runif(50, 1, 700), 2), 2, sort))
    rate <- bquote(decay + a * .(inputs[[name]]$rate))
    wanted <- -expm1(-rows$decay * rows$TIME) + 2 * left_by(inputs[[name]], rows)
    systems <- list(
      linear = bquote({
        d / dt(x) <- .(rate) - decay * x
        x
      }),
      nonlinear = bquote({
        d / dt(x) <- (.(rate) - decay * x^2) / (2 * x) + decay / (2 * x)
        x(0) <- 1
        x^2 - 1
      }),
      stiff = bquote({
        d / dt(x) <- .(rate) - decay * x + 1e-30 * fast
        d / dt(fast) <- 1e6 * (1 - fast^3)
        x
      })
    )
    for (system in names(systems)) {
      error <- max(abs(model_values(forced(systems[[system]]), rows) - wanted) / (wanted + 0.01))
      expect_lt(error, 1e-6, label = paste(name, system))
    }
  }
})

test_that("smooth pulses of any build are not stepped over", {
  withr::local_seed(2)
  rows <- transform(random_settings(20), TIME = 5000)
  areas <- with(
    rows,
    list(
      list(quote(dnorm(t, centre, width)), pnorm(0, centre, width, lower.tail = FALSE)),
      list(quote(exp(1e-20 * x - ((t - centre) / width - 5)^2)), sqrt(pi) * width),
      list(quote(dlnorm(t, log(centre), width / centre)), 1),
      list(quote(dweibull(t, centre / width / 100 + 1, centre / 9)), 1),
      list(quote(plogis((t - centre) / width, 9) - plogis((t - centre) / width, 10)), width),
      list(quote(tanh((t - centre) / width - 5) - tanh((t - centre) / width - 6)), 2 * width),
      list(quote(pgamma(t / width, 900) - pgamma(t / width, 901)), width * (width < 4)),
      list(quote(1 / cosh((t - centre) / width - 5)^2), 2 * width),
      list(
        quote(1 / (1 + ((t - centre) / width)^2)),
        width * (atan((5000 - centre) / width) + atan(centre / width))
      ),
      list(quote((1 + ((t - centre) / width)^2)^-20.5), width * beta(0.5, 20)),
      list(quote((t / width)^4 * exp(-t / width)), 24 * width),
      list(
        quote(1 / (1 + (t / centre)^60) - 1 / (1 + (t / centre * 1.01)^60)),
        centre / 101 * (pi / 60) / sin(pi / 60)
      ),
      list(quote(sin(pi * t / 500)^200), 5000 * choose(200, 100) / 2^200),
      list(quote(exp(300 * (cos(pi * t / 500) - 1))), 5000 * besselI(300, 0, TRUE))
    )
  )
  for (area in areas) {
    model <- forced(bquote({
      d / dt(x) <- 1e-4 + a * .(area[[1]])
      x
    }))
    error <- max(abs(model_values(model, rows) / (0.5 + 2 * area[[2]]) - 1))
    expect_lt(error, 1e-6, label = deparse1(area[[1]]))
  }
})

test_that("the times of switches and pulses have the derivatives of differences", {
  start <- c(a = 2, period = 23, level = 0.4, centre = 31, width = 0.8, k = 0.05)
  records <- records_of(c(7, 19, 33, 52, 80), AMT = 5)
  for (input in inputs[c("night", "crest", "chirp", "window", "bell", "delayed")]) {
    for (loss in alist(k * x, k * x^2)[c(grepl("[<>]", deparse1(input$rate)), TRUE)]) {
      block <- bquote({
        d / dt(x) <- a * .(input$rate) - .(loss)
        x
      })
      expect_differences(forced(block, start[names(start) %in% all.vars(block)]), records, 0.002)
    }
  }
})

test_that("what a compartment in closed form drives is not stepped over", {
  start <- c(ka = 1.5, k = 0.3, mic = 66)
  driven <- function(slope) {
    block <- bquote({
      d / dt(depot) <- -ka * depot
      d / dt(central) <- ka * depot - k * central
      d / dt(x) <- .(slope)
      x
    })
    forced(block, start)
  }
  curve <- function(t) 125 * (exp(-0.3 * t) - exp(-1.5 * t))
  late <- records_of(5000)
  wanted <- 50 + 125^2 * (1 / 0.6 + 1 / 3 - 2 / 1.8) / 66
  expect_equal(model_values(driven(quote(0.01 + central^2 / mic)), late), wanted)
  crossing <- function(range) uniroot(function(t) curve(t) - 66, range, tol = 1e-12)$root
  above <- crossing(c(log(5) / 1.2, 9)) - crossing(c(0, log(5) / 1.2))
  expect_equal(model_values(driven(quote(central > mic)), late), above)
  start[["mic"]] <- 40
  records <- records_of(c(2, 9, 13, 30), II = 12, ADDL = 1)
  expect_differences(driven(quote(ifelse(central > mic, 1, 0.1) - x^2 / 50)), records, 0.002)
})

test_that("a steady state follows an input that does not repeat with the doses", {
  for (input in inputs[c("night", "crest")]) {
    model <- forced(bquote({
      d / dt(x) <- a * .(input$rate) - decay * x
      x
    }))
    rows <- cbind(
      records_of(c(3, 20), AMT = 1, II = 8, SS = 1),
      period = 24,
      level = 0.5,
      decay = 0.1
    )
    wanted <- 2 *
      left_by(input, transform(rows[-1, ], TIME = TIME + 480)) +
      exp(-0.1 * rows$TIME[-1]) / -expm1(-0.8)
    expect_equal(model_values(model, rows), wanted, tolerance = 1e-7)
  }
  fading <- forced(
    quote({
      d / dt(x) <- exp(-a * t) - x
      x
    }),
    random = NULL
  )
  expect_refusal(
    simulate(
      fading,
      data = records_of(9, II = 6, SS = 1),
      group = "id",
      theta = c(a = 2, sigma2 = 1)
    ),
    "unsolved",
    "followed back"
  )
  # This integral is undefined before time zero.
  cumulated <- forced(quote({
    d / dt(x) <- -x / a
    d / dt(total) <- sqrt(t) + x
    total
  }))
  wanted <- 18 + 200 * expm1(-4.5) / expm1(-3)
  expect_equal(model_values(cumulated, records_of(9, II = 6, SS = 1)), wanted, tolerance = 1e-7)
})

test_that("a function that only touches its threshold does not switch", {
  for (test in alist(cos(pi * t / 12) < 1, (t - 24)^2 > 0, pmax(exp(-a * t), exp(-2 * t)) < 2)) {
    model <- forced(bquote({
      d / dt(x) <- a * .(test)
      x
    }))
    expect_equal(model_values(model, data.frame(id = 1, TIME = 48)), 96, tolerance = 1e-7)
  }
})

test_that("an input that is too fast to follow is named", {
  for (rate in alist(exp(-((t - 130) * 1e12)^2), sin(1e14 * t), floor(1e6 * t))) {
    model <- mixed_model(
      eval(bquote(
        y ~ {
          d / dt(x) <- a * .(rate)
          x
        }
      )),
      c(a = 1),
      random = NULL
    )
    expect_refusal(
      simulate(
        model,
        data = data.frame(id = 1, TIME = 200),
        group = "id",
        theta = c(a = 1, sigma2 = 1)
      ),
      "unsolved",
      "varies too fast"
    )
  }
})

test_that("a seasonal hazard gives its events, and its likelihood to the error reported", {
  withr::local_seed(3)
  winter <- mixed_model(
    y ~ hazard(h * ifelse(cos(2 * pi * TIME / 365) > 0.5, b, 1), then = "repeat"),
    c(h = 0.002, b = 4),
    "log",
    random = NULL
  )
  design <- data.frame(id = 1:300, TIME = 3650)
  events <- simulate(
    winter,
    data = design,
    group = "id",
    theta = winter$start,
    format = "data",
    seed = 1
  )
  expect_lt(abs(sum(events$y) - 300 * 14.6), 4 * sqrt(300 * 14.6))
  in_winter <- cos(2 * pi * events$TIME[events$y == 1] / 365) > 0.5
  expect_lt(abs(mean(in_winter) - 2 / 3), 4 * sqrt(2 / 9 / length(in_winter)))

  peaks <- list(
    list(quote(exp(-((TIME - 200) / 5)^2 / 2)), 5 * sqrt(2 * pi)),
    list(quote(sin(pi * TIME / 1825)^2 / 10), 365 / 2)
  )
  for (peak in peaks) {
    rate <- bquote(h * (1 + b * .(peak[[1]])))
    model <- forced(bquote(hazard(.(rate), then = "repeat")), c(h = 0.002, b = 30), random = NULL)
    data <- simulate(
      model,
      data = design[1:8, ],
      group = "id",
      theta = model$start,
      format = "data",
      seed = 1
    )
    for (precision in c(0.1, 0.002)) {
      fit <- fit_seeded(model, data, precision = precision)
      at <- as.list(coef(fit))
      exact <- sum(log(eval(rate, c(at, data[data$y == 1, ])))) -
        8 * at$h * (3650 + at$b * peak[[2]])
      expect_lt(abs(logLik(fit) - exact), attr(logLik(fit), "numerical.error") + 1e-9)
    }
  }
})
