stopping <- data.frame(ID = seq_len(nrow(cars)), X = cars$speed / 10, DV = cars$dist / 10)
curved <- written(
  {
    a <- 2
    b <- 1.5
  },
  m <- a * X^b
)

# With no random effects, the log-likelihood is a plain sum of these densities.
expect_density <- function(ini, endpoint, density, data = stopping) {
  fit <- fit_written(extended(curved, ini, after = endpoint), data)
  expect_reference(fit, function(theta) {
    values <- c(as.list(theta), data, list(m = theta[["a"]] * data$X^theta[["b"]]))
    eval(density, values)
  })
}

test_that("each normal error model has nlmixr2's variance", {
  normal <- function(endpoint, deviation, ini) {
    expect_density(ini, endpoint, bquote(dnorm(DV, m, .(deviation), log = TRUE)))
  }
  one <- alist(s <- 1)
  two <- alist(s <- 1, p <- 0.3)
  normal(quote(m ~ add(s)), quote(s), one)
  normal(quote(m ~ prop(s)), quote(s * m), one)
  normal(quote(m ~ add(s) + var()), quote(sqrt(s)), one)
  normal(quote(m ~ add(s) + prop(p)), quote(sqrt(s^2 + (p * m)^2)), two)
  normal(quote(m ~ add(s) + prop(p) + combined1()), quote(s + p * m), two)
  normal(quote(m ~ pow(s, p)), quote(s * m^p), two)
  normal(quote(m ~ propF(s, X)), quote(s * X), one)
  expect_density(one, quote(m ~ lnorm(s)), quote(dlnorm(DV, log(m), s, log = TRUE)))
})

test_that("counts, proportions and a likelihood of one's own have their densities", {
  counts <- transform(stopping, DV = round(DV), N = 14)
  poisson <- quote(dpois(DV, m, log = TRUE))
  expect_density(NULL, quote(m ~ pois(m)), poisson, counts)
  expect_density(NULL, quote(ll(own) ~ DV * log(m) - m - lfactorial(DV)), poisson, counts)
  expect_density(
    NULL,
    alist(p <- m / (10 + m), hits ~ binom(N, p)),
    quote(dbinom(DV, N, m / (10 + m), log = TRUE)),
    counts
  )
})

test_that("CENS marks censoring, and LIMIT truncation", {
  data <- transform(stopping, CENS = (DV < 2) - (DV > 8), DV = pmin(pmax(DV, 2), 8))
  data$LIMIT <- ifelse(data$CENS == 1, 0, NA)
  density <- quote(ifelse(
    CENS == 0,
    dnorm(DV, m, s, log = TRUE),
    log(ifelse(
      CENS == 1,
      (pnorm(DV, m, s) - pnorm(0, m, s)) / pnorm(0, m, s, lower.tail = FALSE),
      pnorm(DV, m, s, lower.tail = FALSE)
    ))
  ))
  expect_density(quote(s <- 1), quote(m ~ add(s)), density, data)
})

test_that("endpoints are told apart by DVID, or by CMT after the states", {
  two <- written(
    {
      k <- 0.2
      top <- 5
      s1 <- 1
      s2 <- 0.1
    },
    {
      d / dt(x) <- -k * x
      level <- x / 10
      effect <- top * level / (2 + level)
      level ~ add(s1)
      effect ~ prop(s2)
    }
  )
  design <- repeated(transform(dosed(rep(1:8, each = 2)), DVID = c(0, rep(1:2, 8))), 10)
  data <- simulated(as_mixed_model(two), design, NULL, "DV")
  samples <- subset(data, AMT == 0)
  likelihood <- function(theta) {
    level <- 10 * exp(-theta[["k"]] * samples$TIME)
    effect <- theta[["top"]] * level / (2 + level)
    densities <- ifelse(
      samples$DVID == 1,
      dnorm(samples$DV, level, theta[["s1"]], log = TRUE),
      dnorm(samples$DV, effect, theta[["s2"]] * effect, log = TRUE)
    )
    c(rowsum(densities, samples$id))
  }
  expect_reference(fit_written(two, data), likelihood)
  expect_reference(fit_written(two, transform(data, CMT = DVID + 1, DVID = NULL)), likelihood)
  named <- transform(data, DVID = c(NA, "level", "effect")[DVID + 1])
  expect_reference(fit_written(two, named), likelihood)
})
