//! Sampling against the truth, on real files.

#[test]
fn sampled_similarity_is_close_and_unbiased_also_across_rates() {
    let [same_rate, mixed_rates, uniform] = testbed::bench::accuracy::measure().unwrap();
    for result in [&same_rate, &mixed_rates] {
        assert!(result.percentile_95() <= 0.03, "{result}");
        assert!(result.bias().abs() < 0.005, "{result}");
        assert!(result.within_margin * 10 >= result.errors.len() * 9, "{result}");
    }
    assert!(uniform.bias() < -0.3, "{uniform}");
}
