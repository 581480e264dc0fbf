# The user's own functions in a formula, against R's evaluation of the same expression.

rows <- data.frame(x = c(-1.5, 0, 0.7, 3), sex = c("F", "M", "M", "X"))

model_here <- function(expr, home = parent.frame(), start = c(a = 2.7)) {
  mixed_model(as.formula(call("~", quote(y), expr), env = home), start)
}

# Row by row, so that `if` has a meaning in R too.
in_r <- function(expr, home) {
  one <- function(row) suppressWarnings(eval(expr, c(rows[row, ], a = 2.7), home))
  vapply(seq_len(nrow(rows)), function(row) as.double(one(row)), 1)
}

expect_meaning <- function(expr, home = parent.frame()) {
  expr <- substitute(expr)
  model <- model_here(expr, home)
  restored <- update(unserialize(serialize(model, NULL)), random = NULL)
  for (each in list(model, restored)) {
    testthat::expect_equal(model_values(each, rows), in_r(expr, home), label = deparse1(expr))
  }
}

test_that("arguments are matched, defaulted and delayed as in R", {
  hill <- function(dose, top, half = top / 2, power = 2, unused = stop("never needed")) {
    dose <- abs(dose)
    top * dose^power / (half^power + dose^power)
  }
  expect_meaning(hill(x, a))
  expect_meaning(hill(pow = 3, a, dose = x))
  expect_meaning(hill(hill(x, a), a, , 1))
  late <- function(x, y = z) {
    z <- x + 1
    y * 2
  }
  expect_meaning(late(a * x))
  optional <- function(x, shift, scale = NULL) {
    if (!missing(shift)) {
      x <- x + shift
    }
    if (is.null(scale)) x else x / scale
  }
  handing_on <- function(x, by) optional(x, by)
  expect_meaning(optional(x, scale = a) + optional(x, a) + handing_on(x) + handing_on(x, a))
  curve <- function(x, ...) pnorm(x, ...) + pmax(...)
  expect_meaning(curve(x, sd = a, 1))
  tail_of <- function(x, upper = FALSE) pnorm(x, lower.tail = !upper)
  expect_meaning(a * tail_of(x, upper = TRUE))
  expect_meaning(lchoose(k = 2, n = a + 4) + lbeta(b = a, 1) + log(base = a, 5) + log(x = a))
})

test_that("branches, loops and early returns are followed", {
  onset <- function(t, lag) {
    if (t < 0) {
      return(-1)
    }
    if (t < lag) {
      rise <- 0
    } else {
      rise <- (t - lag)^1.5
    }
    if (t == 0) {
      rise <- rise + 5
    }
    return(rise + t)
  }
  expect_meaning(onset(x, a))
  guarded <- function(t, lag) {
    rise <- (t - lag)^1.5
    rise[is.na(rise)] <- 0
    rise[log(t) > 5] <- 1
    rise
  }
  expect_meaning(guarded(x, a))
  series <- function(x, weights = c(1, 0.5, 0.25)) {
    total <- 0
    for (k in seq_along(weights)) {
      total <- total + weights[k] * x^k
    }
    total
  }
  expect_meaning(series(a * x) + series(x, 1:2))
  shape <- function(x, kind = c("line", "flat", "level", "square")) {
    kind <- match.arg(kind)
    switch(kind, line = x, flat = , level = return(1), x^2)
  }
  chosen <- "square"
  expect_meaning(a * shape(x) + shape(x, "fl") + shape(a, chosen))
  by_text <- function(x, kind) if (kind == "square") x^2 else stop("unknown")
  is_male <- function(sex, code = "M") sex == code
  expect_meaning(by_text(a, chosen) * is_male(sex) + is_male(sex, "X"))
  expect_meaning({
    b <- 1
    if (x > 0) {
      a <- 2 * a
      b <- 3
    }
    a * x + b
  })
})

test_that("a result may be filled in by parts", {
  pulse <- function(t, k) {
    y <- numeric(length(t))
    late <- t > 0
    y[late] <- k * exp(-k * t[late]) + (t^2)[late]
    y[t < 0] <- k
    y[y > 5] <- -y[y > 5]
    y + rep(k, length(t))
  }
  expect_equal(model_values(model_here(quote(pulse(x, a))), rows), pulse(rows$x, 2.7))
  # In R these would pair values of different rows.
  for (line in alist(
    y[t > 0] <- t,
    y[t > 0] <- t[t > 0] * t,
    y[t > 0] <- t[t < 0],
    y[t > 0] <- two[t > 0],
    two[t > 0] <- 1,
    y[2] <- 0,
    y <- rep(t, length(t))
  )) {
    misaligned <- function(t, two = 2) NULL
    body(misaligned) <- call("{", quote(y <- t), line, quote(y * two))
    expect_error(model_here(quote(a * misaligned(x))), "in `misaligned", class = "latentfim_error")
  }
})

test_that("a function sees its own surroundings, not the columns", {
  power <- function(k) function(u) abs(u)^k
  cube <- power(3)
  expect_meaning(cube(a * x) + power(a)(x))
  shifted <- local({
    x <- 100
    settings <- list(by = 2, link = function(u) u / 3)
    function(u) settings$link(u + x) * settings$by
  })
  expect_meaning(shifted(a) + x)
  outer_one <- function(u, link = stats::plogis) {
    inner <- function(v, w = u) link(v * w)
    u <- u + 1
    inner(2)
  }
  expect_meaning(outer_one(a * x) + outer_one(x, exp) + outer_one(x, cube))
  expect_meaning({
    twice <- function(u) u * 2 + x
    twice(a) + (function(u) -u)(x)
  })
  doses <- c(0, 3)
  wanted <- "M"
  expect_meaning(a * (x %in% doses) + (sex == wanted) + doses[2])
  peeking <- function(u) u * sex
  expect_refusal(model_here(quote(peeking(a))), "formula", "`sex` is not defined .in `peeking")
})

test_that("a built-in's name means the user's function, unless its package is written", {
  gamma <- function(x) x / 2
  exp <- function(x) base::exp(x) + 1
  `%+%` <- function(a, b) a + 2 * b
  pnorm <- stats::plogis
  ln <- log
  dnorm <- function(x) x^2
  expect_meaning(gamma(a * x) + base::gamma(a) + exp(x) %+% pnorm(x) + stats::pnorm(x) + ln(a))
  expect_meaning(dnorm(a * x))
  expect_meaning(SSmicmen(x, a, 2) + SSgompertz(x, a, 1, 2))
  named_alike <- function(sqrt) sqrt(sqrt)
  expect_meaning(named_alike(a))
  fit <- fit_seeded(mixed_model(y ~ a + b * gamma(age), c(a = 15, b = 1), random = "a"), orthodont)
  expect_equal(coef(fit)[["b"]], 2 * coef(lm(y ~ age, orthodont))[["age"]], tolerance = 1e-4)
})

test_that("a model holds its functions as plain data", {
  slope <- 2
  helper <- function(u) slope * u
  line <- function(u) helper(u) + 1
  model <- mixed_model(y ~ a * line(x) + sqrt(2), c(a = 3))
  has_environment <- function(x) {
    is.environment(x) || is.function(x) || (is.list(x) && any(vapply(x, has_environment, NA)))
  }
  expect_false(has_environment(model))
  slope <- 100
  line <- sqrt <- function(u) u
  wanted <- 3 * (2 * rows$x + 1) + 2^0.5
  expect_equal(model_values(update(model, . ~ . + x), rows), wanted + rows$x)
  expect_equal(model_values(update(model, . ~ a * line(x)), rows), 3 * rows$x)
})

test_that("what cannot be followed is refused by name", {
  ping <- function(n) pong(n - 1)
  pong <- function(n) if (n > 0) ping(n) else 1
  expect_refusal(model_here(quote(ping(a))), "recursion", "ping")
  centred <- function(u) u - mean(u)
  expect_refusal(model_here(quote(a * centred(x))), "unknown_function", "`mean.*`centred.*across")
  own <- function(u, k = k) u * k
  expect_refusal(model_here(quote(own(a))), "formula", "`k` is defined by itself")
  expect_refusal(model_here(quote(own(k = a))), "formula", "needs `u`")
  expect_refusal(model_here(quote(own(a, 1, 2))), "formula", "does not fit")
  expect_refusal(model_here(quote(exp(y = a))), "formula", "does not fit")
  expect_refusal(model_here(quote(a * dpois(x))), "formula", "lambda")
  expect_refusal(model_here(quote(a * (x %in% age))), "formula", "right side")
  expect_refusal(model_here(quote(a * (if (x > 0) 1))), "formula", "else")
  expect_refusal(model_here(quote(dnorm(y, a))), "formula", "Leave the response `y` out")
  expect_refusal(model_here(quote(dexp(a) + offset(x))), "formula", "within `dexp")
  log_density <- function(y, mean) -(y - mean)^2
  expect_refusal(model_here(quote(log_density(y, a))), "formula", "does not fit")
  vector <- 1:4
  times_vector <- function(u) u * vector
  expect_refusal(model_here(quote(times_vector(a))), "formula", "4 values")
  endless <- function(u) {
    for (i in 1:4000) {
      for (j in 1:4000) {
        k <- 1
      }
    }
    u
  }
  expect_refusal(model_here(quote(endless(a))), "limit", "operations")
  x <- 1:3
  expect_refusal(model_values(model_here(quote(a * mean(x))), rows), "name_clash", "`x`")
})
