// LossModel(losses, threshold=..., severity="lognormal", counts="negative_binomial", drift=False,
// regimes=False) for one bank, with the same parameters and priors.
data {
  int<lower=1> T;
  array[T] int<lower=0> count;
  vector[T] total;  // of each month's log losses over the threshold
  real squares;  // of all of those
  real excess_centre;
  real count_centre;
}
transformed data {
  vector[T] n = to_vector(count);
}
parameters {
  real<lower=0> log_excess;
  real<lower=0> sigma;
  real count_level;
  real<lower=0> dispersion;
  real<lower=0> severity_period_effect_sd;
  vector<multiplier=severity_period_effect_sd>[T] severity_period_effect;
}
model {
  vector[T] mu = log_excess - square(sigma) / log_excess + severity_period_effect;
  log_excess ~ lognormal(excess_centre, 0.5);
  sigma ~ lognormal(log(1.5), 0.5);
  count_level ~ normal(count_centre, 1.5);
  dispersion ~ lognormal(log(0.2), 1.2);
  severity_period_effect_sd ~ gamma(2, 8);
  severity_period_effect ~ normal(0, severity_period_effect_sd);
  count ~ neg_binomial_2_log(count_level, inv(dispersion));
  // The truncated normal, by its sufficient statistics.
  target += -sum(n) * log(sigma)
            - (squares - 2 * dot_product(mu, total) + dot_product(n, square(mu))) / (2 * square(sigma))
            - dot_product(n, log(Phi(mu / sigma)));
}
